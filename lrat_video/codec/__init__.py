"""The .lrat codec. Uses tensor/ and opens no video file."""
