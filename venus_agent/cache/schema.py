"""The cache's tables. Bodies are MessagePack, of the types in `cluster.volume`."""

from cluster.content.store import CHUNK_SCHEMA

DATABASE_NAME = "cache.db"
FORMAT_KIND = "cache"
FORMAT_VERSION = 1

SCHEMA = (
    """
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;

CREATE TABLE objects (
    volume INTEGER, fid BLOB, body BLOB NOT NULL,
    used INTEGER NOT NULL DEFAULT 0, priority INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (volume, fid)
) WITHOUT ROWID;
-- The cookie is a hash of the name, which lets a listing resume anywhere, at any time.
CREATE TABLE entries (
    volume INTEGER, directory BLOB, cookie INTEGER, name BLOB,
    fid BLOB NOT NULL, version BLOB NOT NULL,
    PRIMARY KEY (volume, directory, cookie, name)
) WITHOUT ROWID;
CREATE TABLE listed (
    volume INTEGER, directory BLOB, complete INTEGER NOT NULL, PRIMARY KEY (volume, directory)
) WITHOUT ROWID;
CREATE TABLE conflicts (
    volume INTEGER, key BLOB, body BLOB NOT NULL, PRIMARY KEY (volume, key)
) WITHOUT ROWID;
CREATE TABLE outdated (
    volume INTEGER, key BLOB, body BLOB NOT NULL, PRIMARY KEY (volume, key)
) WITHOUT ROWID;

CREATE TABLE doubts (volume INTEGER, key BLOB, PRIMARY KEY (volume, key)) WITHOUT ROWID;
CREATE TABLE superseded (volume INTEGER NOT NULL, key BLOB NOT NULL, version BLOB, by BLOB);
CREATE INDEX superseded_by_key ON superseded (volume, key);
CREATE TABLE void (id BLOB NOT NULL UNIQUE);

CREATE TABLE cml (
    volume INTEGER, position INTEGER, record BLOB NOT NULL,
    stage INTEGER NOT NULL, displaces INTEGER NOT NULL,
    PRIMARY KEY (volume, position)
) WITHOUT ROWID;
CREATE TABLE drafts (slot INTEGER PRIMARY KEY, header BLOB NOT NULL);
CREATE TABLE trash (
    number INTEGER PRIMARY KEY, volume INTEGER NOT NULL, path BLOB NOT NULL,
    size INTEGER NOT NULL, time_ns INTEGER NOT NULL, body BLOB NOT NULL
);

CREATE TABLE hoard (path BLOB PRIMARY KEY, body BLOB NOT NULL) WITHOUT ROWID;
"""
    + CHUNK_SCHEMA
)
