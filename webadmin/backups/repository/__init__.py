"""The stored format of backups, on any kind of target. It needs neither Django nor a cluster.

    codetta-backups.json   the format's version, an id, and a check of the key if there is one
    packs/ID               chunks, each compressed, sealed, and preceded by its length
    indexes/ID             where each chunk is in that pack; the pack alone can rebuild it
    backups/ID             a manifest. It is written last: without one there is no backup

Every file is written whole or not at all. A chunk is kept once, whichever backups need it, so each
backup stands alone and yet costs only what changed.
"""
