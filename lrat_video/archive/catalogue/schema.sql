-- The catalogue of an archive. database.py creates it from this file.
--
-- It is only a cache. Every row can be made again from the .lrat files and the originals, which are the
-- recorder's own files. A change here needs a new user_version, and the same SCHEMA_VERSION in database.py.
-- The command archive throws a catalogue of any other version away, and makes it anew.
--
-- Paths and names are blobs, as a file's name need not be UTF-8. Times are in seconds since 1970.
-- A stamp is a file's size, modification time and change time, as text.
-- HEAD, ACTV, ORIG and XTRA are sections of a .lrat file, which docs/format.md describes.

PRAGMA user_version = 6;

-- The archive's .lrat files. catalogue.py writes this table and the next two.
CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    name BLOB NOT NULL UNIQUE,    -- Its path under the archive.
    stamp TEXT NOT NULL,          -- Its stamp when it was read. If that changes, it is read again.
    version INTEGER NOT NULL,     -- Its format's version, or 0. No checksum in the file covers that.
    settings INTEGER NOT NULL,    -- The checksum of the settings that it was made with.
    is_coarse INTEGER NOT NULL,   -- 1 if it was encoded with --scene coarse.
    damage BLOB,                  -- Null, or a sentence on its damage. It then counts as holding nothing.
    checked REAL NOT NULL         -- When all its checksums last matched, or 0 if they were never read.
);

-- What search and the viewer need of each file, so that they open only those in which to look.
CREATE TABLE summaries (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    header BLOB NOT NULL,         -- Its HEAD, without what that says of the input, the date and the tags.
    start REAL,                   -- When it starts, if that is known.
    duration REAL NOT NULL,       -- In seconds.
    frames INTEGER NOT NULL,      -- How many frames it has.
    has_sound INTEGER NOT NULL,   -- 1 if it has a sound track.
    activity INTEGER NOT NULL,    -- The offset of its search index, the ACTV section, or 0.
    visited BLOB NOT NULL         -- A bit for each of 32 by 32 places, set if an object was there.
);

-- The originals that the files hold. A segment is the run of frames that was made from one original.
-- There is a row for each segment of an ORIG section, and for each picture of one that was made of a folder.
CREATE TABLE recordings (
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    name BLOB NOT NULL,           -- The original's path under the tree that it came from.
    camera BLOB NOT NULL,         -- As the .lrat file stores it, or else from the name. It may be empty.
    start REAL,                   -- When its first stored frame was taken, if that is known.
    start_from TEXT,              -- What told the start, such as the path or the tags.
    utc_offset INTEGER,           -- The seconds by which the camera's clock was then ahead of UTC, if known.
    first INTEGER NOT NULL,       -- The number of its first frame in the .lrat file.
    frames INTEGER NOT NULL,      -- How many frames it has there.
    bytes INTEGER NOT NULL,       -- The original's size.
    crc INTEGER NOT NULL,         -- The original's CRC-32.
    digest TEXT NOT NULL,         -- Its SHA-256. Empty in formats 1 and 2, and for a picture of a folder.
    modified REAL,                -- The original's modification time.
    opening TEXT NOT NULL,        -- A hash of its first frame, which a cut or grown copy shares, or empty.
    extras INTEGER NOT NULL,      -- The offset of its XTRA section, or 0.
    since REAL,                   -- If its other frames are stored elsewhere, the seconds skipped. Else null.
    is_excerpt INTEGER NOT NULL,  -- 1 if only a region or some frames were asked for.
    is_picture INTEGER NOT NULL,  -- 1 if the original is a picture file.
    is_damaged INTEGER NOT NULL,  -- 1 if the original was damaged. For the .lrat file, see files.damage.
    shows_hidden INTEGER NOT NULL,   -- 1 if the frames that its edit list hides are stored too.
    covers_copies INTEGER NOT NULL,  -- 1 if it stands for all files of its content, whatever their names.
    tail INTEGER NOT NULL         -- The offset of the XTRA section that keeps the end of its stream, or 0.
);
CREATE INDEX recordings_by_file ON recordings (file);
CREATE INDEX recordings_by_size ON recordings (bytes, crc);
CREATE INDEX recordings_by_opening ON recordings (opening, start);
CREATE INDEX recordings_by_name ON recordings (name);
CREATE INDEX rests_by_opening ON recordings (opening) WHERE since IS NOT NULL;
CREATE INDEX recordings_with_tails ON recordings (modified) WHERE tail > 0;

-- The content hash of each original that is still on its disk, so that it need not be read again.
-- verify/cache.py writes this table and the next.
CREATE TABLE originals (
    path BLOB PRIMARY KEY,        -- Its absolute path.
    stamp TEXT NOT NULL,          -- Its stamp when it was hashed. If that changes, it is hashed again.
    bytes INTEGER NOT NULL,       -- Its size.
    crc INTEGER NOT NULL,         -- Its CRC-32.
    digest TEXT NOT NULL          -- Its SHA-256 in hex.
) WITHOUT ROWID;

-- The verdicts on originals of which reading back found every frame, to spare comparing them again.
CREATE TABLE proofs (
    digest TEXT NOT NULL,         -- The original's SHA-256 in hex.
    basis TEXT NOT NULL,          -- A hash of all else that the verdict rests on: see verify/verifier.py.
    shortfalls TEXT NOT NULL,     -- JSON: a text and a kind for each thing that cannot be given back.
    qualities TEXT NOT NULL,      -- JSON: a StoredQuality for each segment that is not the camera's packets.
    PRIMARY KEY (digest, basis)
) WITHOUT ROWID;
