"""The gateway's database."""

from peerwatt_runtime.database import Schema

SCHEMA = Schema(
    "gateway",
    [
        """
        CREATE TABLE tally (id INTEGER PRIMARY KEY CHECK (id = 1), json BLOB NOT NULL);
        CREATE TABLE parked (  -- Samples from before the clock was set, timed by uptime.
            number INTEGER PRIMARY KEY,
            boot TEXT NOT NULL,
            sample BLOB NOT NULL
        );
        CREATE TABLE readings (
            slot INTEGER PRIMARY KEY,
            energy_wh INTEGER NOT NULL,
            import_wh INTEGER NOT NULL,
            export_wh INTEGER NOT NULL,
            signed BLOB NOT NULL,
            signer TEXT NOT NULL,
            state TEXT NOT NULL CHECK (state IN ('queued', 'stored', 'settled'))
        );
        CREATE INDEX unsettled ON readings (state, slot) WHERE state != 'settled';
        CREATE TABLE days (first_slot INTEGER PRIMARY KEY, proposal BLOB NOT NULL);
        CREATE TABLE deals (  -- Signed moves in bilateral auctions. A positive quantity buys.
            lot BLOB PRIMARY KEY,
            commodity INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            quantity INTEGER NOT NULL,
            price INTEGER NOT NULL,
            salt BLOB NOT NULL
        );
        CREATE INDEX deals_by_slot ON deals (slot);
        CREATE TABLE lines (
            number INTEGER PRIMARY KEY,
            word BLOB NOT NULL,
            state TEXT NOT NULL CHECK (state IN ('pending', 'verified', 'unsealed', 'disputed')),
            problem TEXT,
            digest BLOB  -- Of the statement up to here; set once the line is shown to be the chain's.
        )
        """
    ],
)
