"""The .lrat codec. It opens no video file. Imports go from encode to decode, container and format."""
