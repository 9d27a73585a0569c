-- The catalogue is only a cache. Every row can be made again from the .lrat files and the originals.
-- A change here needs a new user_version; a catalogue of any other version is thrown away.
-- Paths and names are blobs, as a file's name need not be UTF-8.

PRAGMA user_version = 6;

-- The .lrat files.
CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    name BLOB NOT NULL UNIQUE,    -- Under the archive.
    stamp TEXT NOT NULL,          -- Its size and times when it was read. With any others, it is read again.
    version INTEGER NOT NULL,     -- Of its format, or 0. No checksum in the file covers that.
    settings INTEGER NOT NULL,    -- The checksum of the settings that it was made with.
    is_coarse INTEGER NOT NULL,   -- Its scene is.
    damage BLOB,                  -- Why it counts as holding nothing, or null.
    checked REAL NOT NULL         -- When all its checksums last matched, in seconds since 1970, or 0.
);

-- What search and the viewer need of each, so that they open only those in which to look.
CREATE TABLE summaries (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    header BLOB NOT NULL,         -- Its HEAD without the origin, the date and the tags.
    start REAL,                   -- In seconds since 1970.
    duration REAL NOT NULL,
    frames INTEGER NOT NULL,
    has_sound INTEGER NOT NULL,
    activity INTEGER NOT NULL,    -- The offset of its ACTV section, or 0.
    visited BLOB NOT NULL         -- A bit for each of 32 by 32 places, set if an object was there.
);

-- The originals that they hold: a row for each segment of an ORIG section, and each picture in one.
CREATE TABLE recordings (
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    name BLOB NOT NULL,           -- Under the tree that it came from.
    camera BLOB NOT NULL,         -- As its file stores it, or else from its name. That may give none.
    start REAL,                   -- In seconds since 1970.
    start_from TEXT,              -- What told that.
    utc_offset INTEGER,           -- The seconds by which the camera's clocks were ahead then, if known.
    first INTEGER NOT NULL,       -- Its first frame in the file.
    frames INTEGER NOT NULL,
    bytes INTEGER NOT NULL,       -- Of the original.
    crc INTEGER NOT NULL,
    digest TEXT NOT NULL,         -- Its SHA-256. Empty in formats 1 and 2, and for a picture of a folder.
    modified REAL,                -- The original's modification time.
    opening TEXT NOT NULL,        -- A hash of its first frame, or empty.
    extras INTEGER NOT NULL,      -- The offset of its XTRA section, or 0.
    since REAL,                   -- Null, unless this is only the rest of the original.
    is_excerpt INTEGER NOT NULL,
    is_picture INTEGER NOT NULL,
    is_damaged INTEGER NOT NULL,  -- The original was.
    shows_hidden INTEGER NOT NULL,
    covers_copies INTEGER NOT NULL,
    tail INTEGER NOT NULL         -- The offset of the XTRA section that keeps the end of its stream, or 0.
);
CREATE INDEX recordings_by_file ON recordings (file);
CREATE INDEX recordings_by_size ON recordings (bytes, crc);
CREATE INDEX recordings_by_opening ON recordings (opening, start);
CREATE INDEX recordings_by_name ON recordings (name);
CREATE INDEX rests_by_opening ON recordings (opening) WHERE since IS NOT NULL;
CREATE INDEX recordings_with_tails ON recordings (modified) WHERE tail > 0;

-- The content of each original that is still on its disk, so that it is read only once.
CREATE TABLE originals (
    path BLOB PRIMARY KEY,        -- Absolute.
    stamp TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    crc INTEGER NOT NULL,
    digest TEXT NOT NULL
) WITHOUT ROWID;

-- What reading back showed.
CREATE TABLE proofs (
    digest TEXT NOT NULL,         -- Of the original.
    basis TEXT NOT NULL,          -- A hash of all else that the proof rests on: see judging.py.
    shortfalls TEXT NOT NULL,     -- JSON: a text and a kind for each.
    qualities TEXT NOT NULL,      -- JSON: the fields of a StoredQuality for each segment that we coded.
    PRIMARY KEY (digest, basis)
) WITHOUT ROWID;
