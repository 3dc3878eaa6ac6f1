"""The aggregator's database. To change it, append a script to the list: a released script is never edited."""

from peerwatt_runtime.database import Schema

SCHEMA = Schema(
    "aggregator",
    [
        """
        -- What gateways have sent, and what they were sent.
        CREATE TABLE gateways (home INTEGER PRIMARY KEY, status BLOB NOT NULL, seen_at INTEGER NOT NULL);
        CREATE TABLE readings (
            home INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            energy_wh INTEGER NOT NULL,
            quality INTEGER NOT NULL,
            signature BLOB NOT NULL,
            signer TEXT NOT NULL,
            devices_wh INTEGER,
            devices BLOB,
            solar_wh INTEGER,
            PRIMARY KEY (home, slot)
        ) WITHOUT ROWID;
        CREATE TABLE proposals (
            first_slot INTEGER NOT NULL,
            home INTEGER NOT NULL,
            proposal BLOB NOT NULL,
            state TEXT NOT NULL CHECK (state IN ('proposed', 'signed', 'declined', 'refused', 'accepted')),
            signature BLOB,
            reason TEXT,
            PRIMARY KEY (first_slot, home)
        );
        CREATE TABLE plans (
            first_slot INTEGER NOT NULL,
            home INTEGER NOT NULL,
            plan BLOB NOT NULL,  -- Of the whole day, as last sent.
            warning TEXT,  -- A shortfall, or why the devices are left to themselves.
            gap REAL NOT NULL,
            PRIMARY KEY (first_slot, home)
        );
        CREATE TABLE replanned (zone INTEGER PRIMARY KEY, slot INTEGER NOT NULL);
        CREATE TABLE limited (  -- The zone's limit that the day's plans were made for.
            zone INTEGER NOT NULL,
            first_slot INTEGER NOT NULL,
            limit_wh BLOB NOT NULL,
            PRIMARY KEY (zone, first_slot)
        );
        CREATE TABLE deals (
            lot BLOB NOT NULL,
            home INTEGER NOT NULL,
            zone INTEGER NOT NULL,
            quantity INTEGER NOT NULL,
            price INTEGER NOT NULL,
            proposed_at INTEGER NOT NULL,
            state TEXT NOT NULL CHECK (state IN ('proposed', 'signed', 'sent', 'dropped')),
            signed BLOB,
            PRIMARY KEY (lot, home)
        );
        CREATE INDEX deals_by_state ON deals (state, zone);
        CREATE TABLE allowance_rounds (zone INTEGER NOT NULL, slot INTEGER NOT NULL, PRIMARY KEY (zone, slot));
        -- On a clock file only: when there was last nothing left to do, so that a rehearsal can move on.
        CREATE TABLE idle (id INTEGER PRIMARY KEY CHECK (id = 1), at INTEGER NOT NULL, block INTEGER);

        -- Carbon, traced through each settled slot.
        CREATE TABLE carbon (
            home INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            own_used_g REAL NOT NULL,
            own_sent_g REAL NOT NULL,
            from_others_g REAL NOT NULL,
            stored_wh REAL,  -- In the battery, after the slot. Null until it has reported.
            stored_g REAL NOT NULL,
            PRIMARY KEY (home, slot)
        ) WITHOUT ROWID;
        CREATE TABLE traced (
            slot INTEGER PRIMARY KEY,
            grid_g_per_kwh REAL NOT NULL,
            generated_g REAL NOT NULL,
            imported_g REAL NOT NULL,
            exported_g REAL NOT NULL,
            lost_g REAL NOT NULL
        );

        -- What the chain's events say. All of it can be read from the chain again.
        CREATE TABLE followed (id INTEGER PRIMARY KEY CHECK (id = 1), block INTEGER NOT NULL);
        CREATE TABLE seats (  -- Of every zone. The other tables of homes have only those that this aggregator serves.
            home INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            seat INTEGER NOT NULL,
            first_slot INTEGER NOT NULL,
            UNIQUE (zone, seat)
        );
        CREATE TABLE served (zone INTEGER PRIMARY KEY);  -- Empty for all.
        CREATE TABLE homes (
            home INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            seat INTEGER NOT NULL,
            member TEXT NOT NULL,
            gateway TEXT,
            first_slot INTEGER NOT NULL,
            funds INTEGER NOT NULL DEFAULT 0,
            lines INTEGER NOT NULL DEFAULT 0,
            generates INTEGER NOT NULL DEFAULT 0,
            UNIQUE (zone, seat)
        );
        CREATE TABLE tariffs (slot INTEGER PRIMARY KEY, retail INTEGER NOT NULL, export INTEGER NOT NULL);
        CREATE TABLE orders (
            accepted INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            first_slot INTEGER NOT NULL,
            home INTEGER NOT NULL,
            packed BLOB NOT NULL,
            elasticity INTEGER NOT NULL,
            tier INTEGER NOT NULL,
            UNIQUE (zone, first_slot, home)
        );
        CREATE TABLE uncleared (
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            first_slot INTEGER NOT NULL,
            PRIMARY KEY (zone, slot)
        ) WITHOUT ROWID;
        CREATE TABLE cleared (
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            positions TEXT NOT NULL,
            trace TEXT,  -- Of a negotiation.
            PRIMARY KEY (zone, slot)
        );
        CREATE TABLE confirmed (
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            seat INTEGER NOT NULL,
            PRIMARY KEY (zone, slot, seat)
        ) WITHOUT ROWID;
        CREATE TABLE settled (
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            retail INTEGER NOT NULL,
            export INTEGER NOT NULL,
            PRIMARY KEY (zone, slot)
        ) WITHOUT ROWID;
        CREATE TABLE lines (
            home INTEGER NOT NULL,
            number INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            word BLOB NOT NULL,
            transaction_hash BLOB NOT NULL,
            PRIMARY KEY (home, number)
        ) WITHOUT ROWID;
        CREATE INDEX lines_by_slot ON lines (slot);
        -- Lots and bids, until they hold no more money.
        CREATE TABLE lots (
            lot BLOB PRIMARY KEY,
            zone INTEGER NOT NULL,
            ends_at INTEGER NOT NULL,
            open INTEGER NOT NULL
        );
        CREATE TABLE bids (
            lot BLOB NOT NULL,
            home INTEGER NOT NULL,
            quantity INTEGER,  -- Null while sealed.
            price INTEGER,
            tier INTEGER,
            PRIMARY KEY (lot, home)
        );
        CREATE TABLE rests (
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            grid_wh TEXT NOT NULL,
            PRIMARY KEY (zone, slot)
        );
        CREATE TABLE generators (
            home INTEGER NOT NULL,
            period INTEGER NOT NULL,  -- The first that it holds for.
            intensity INTEGER NOT NULL,
            baseline_wh INTEGER NOT NULL,
            PRIMARY KEY (home, period)
        );
        CREATE TABLE carbon_periods (last_slot INTEGER PRIMARY KEY);
        CREATE TABLE held (home INTEGER NOT NULL, slot INTEGER NOT NULL, PRIMARY KEY (home, slot)) WITHOUT ROWID;
        CREATE TABLE reviews (
            home INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            energy_wh INTEGER NOT NULL,
            reason TEXT NOT NULL
        );
        CREATE TABLE missing (home INTEGER NOT NULL, slot INTEGER NOT NULL, PRIMARY KEY (home, slot)) WITHOUT ROWID
        """,
        """
        -- For version 2 of the contracts. A membership can end, and its seat go to another home.
        ALTER TABLE seats RENAME TO old_seats;
        CREATE TABLE seats (
            home INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            seat INTEGER NOT NULL,
            first_slot INTEGER NOT NULL
        );
        INSERT INTO seats (home, zone, seat, first_slot) SELECT home, zone, seat, first_slot FROM old_seats;
        DROP TABLE old_seats;
        CREATE INDEX seats_by_zone ON seats (zone, first_slot);
        ALTER TABLE homes RENAME TO old_homes;
        CREATE TABLE homes (
            home INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            seat INTEGER NOT NULL,
            member TEXT NOT NULL,
            gateway TEXT,
            first_slot INTEGER NOT NULL,
            funds INTEGER NOT NULL DEFAULT 0,
            lines INTEGER NOT NULL DEFAULT 0,
            generates INTEGER NOT NULL DEFAULT 0,
            end_slot INTEGER NOT NULL DEFAULT 4294967295,  -- The first in which it no longer takes part.
            debt INTEGER NOT NULL DEFAULT 0,  -- To the retailer of earlier contracts.
            barred INTEGER NOT NULL DEFAULT 0  -- In the last slot that was settled.
        );
        INSERT INTO homes (home, zone, seat, member, gateway, first_slot, funds, lines, generates)
            SELECT home, zone, seat, member, gateway, first_slot, funds, lines, generates FROM old_homes;
        DROP TABLE old_homes;
        CREATE INDEX homes_by_zone ON homes (zone, seat);
        CREATE TABLE month_starts (  -- Of homes that have left, and so get no line that begins a month.
            home INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            lines INTEGER NOT NULL,
            PRIMARY KEY (home, slot)
        ) WITHOUT ROWID;
        CREATE TABLE closing (id INTEGER PRIMARY KEY CHECK (id = 1), slot INTEGER NOT NULL);

        -- Billing again. Lists that a contract wants back are not kept: a `block` says where their event is.
        ALTER TABLE settled ADD COLUMN block INTEGER;
        CREATE TABLE unshared (zone INTEGER NOT NULL, slot INTEGER NOT NULL, PRIMARY KEY (zone, slot)) WITHOUT ROWID;
        CREATE TABLE residuals (
            slot INTEGER NOT NULL,
            zone INTEGER NOT NULL,
            net_wh INTEGER NOT NULL,
            block INTEGER NOT NULL,
            pooled_block INTEGER,
            due INTEGER NOT NULL,
            PRIMARY KEY (slot, zone)
        ) WITHOUT ROWID;
        CREATE INDEX residuals_due ON residuals (slot) WHERE due;
        CREATE TABLE retired (period INTEGER PRIMARY KEY, block INTEGER NOT NULL, changed INTEGER NOT NULL);
        CREATE TABLE jobs (
            job INTEGER PRIMARY KEY,
            zone INTEGER NOT NULL,
            reason TEXT NOT NULL,
            ready_at INTEGER,  -- Null until it is sealed.
            needs_second_key INTEGER NOT NULL DEFAULT 0,
            contested INTEGER NOT NULL DEFAULT 0,
            cancelled INTEGER NOT NULL DEFAULT 0,
            slots INTEGER NOT NULL DEFAULT 0
        );
        CREATE TABLE job_slots (  -- Until they are carried out.
            job INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            block INTEGER NOT NULL,
            previewed INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (job, slot)
        ) WITHOUT ROWID;
        CREATE TABLE job_effects (
            job INTEGER NOT NULL,
            home INTEGER NOT NULL,
            readings INTEGER NOT NULL,
            energy_wh INTEGER NOT NULL,
            cost INTEGER NOT NULL,
            PRIMARY KEY (job, home)
        ) WITHOUT ROWID;

        -- What people have to hear of.
        CREATE TABLE incidents (
            kind TEXT NOT NULL,
            zone INTEGER NOT NULL,
            slot INTEGER NOT NULL,
            home INTEGER NOT NULL,  -- 0 for the whole zone.
            energy_wh INTEGER,
            noted_slot INTEGER NOT NULL,
            PRIMARY KEY (kind, slot, home, zone)
        ) WITHOUT ROWID;
        CREATE TABLE unvouched (home INTEGER PRIMARY KEY);
        CREATE TABLE handovers (home INTEGER PRIMARY KEY, key TEXT NOT NULL, not_before INTEGER NOT NULL);
        CREATE TABLE key_requests (
            step BLOB PRIMARY KEY,
            home INTEGER NOT NULL,
            asked_by TEXT NOT NULL,
            noted_slot INTEGER NOT NULL
        );
        CREATE TABLE overdrawn (account TEXT PRIMARY KEY, amount INTEGER NOT NULL)
        """,
    ],
)
