-- One row per log. Its lock orders everything that is appended, so positions are dense and become
-- visible in order, which a sequence cannot give.
CREATE TABLE delivery.logs (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind            smallint NOT NULL, -- LogKind: 1 channel, 2 inbox
    name            bytea NOT NULL,
    head            bigint NOT NULL DEFAULT 0,
    last_commit     bigint NOT NULL DEFAULT 0,
    capability_hash bytea,
    -- Retention has removed the entries up to `expired`; the last commit among them was here.
    expired         bigint NOT NULL DEFAULT 0,
    expired_commit  bigint NOT NULL DEFAULT 0,
    -- When the first entry that remains was stored. It spares `entries` an index on time.
    oldest_at       timestamptz,
    UNIQUE (kind, name)
) WITH (fillfactor = 50); -- room for the update that every append makes
CREATE INDEX ON delivery.logs (oldest_at);

-- No column names a sender. No foreign key either: checking one would cost a lookup per message.
CREATE TABLE delivery.entries (
    log       bigint NOT NULL,
    position  bigint NOT NULL,
    stored_at timestamptz NOT NULL DEFAULT now(),
    kind      smallint NOT NULL, -- EntryKind: 1 message, 2 commit, 3 invitation
    body      bytea NOT NULL,
    -- Of a commit only: its Welcome, and the position of the commit before it.
    welcome   bytea,
    follows   bigint,
    PRIMARY KEY (log, position)
);
CREATE UNIQUE INDEX ON delivery.entries (log, follows) WHERE follows IS NOT NULL;
-- Ciphertext does not compress.
ALTER TABLE delivery.entries ALTER body SET STORAGE EXTERNAL, ALTER welcome SET STORAGE EXTERNAL;

CREATE TABLE delivery.channels (
    log        bigint PRIMARY KEY REFERENCES delivery.logs,
    suite      integer NOT NULL,
    -- In a direct chat, a hash of its accounts: there is one such chat for each pair.
    direct_key bytea UNIQUE,
    group_info bytea NOT NULL
);
ALTER TABLE delivery.channels ALTER group_info SET STORAGE EXTERNAL;

CREATE TABLE delivery.members (
    log      bigint NOT NULL REFERENCES delivery.logs,
    address  text NOT NULL,
    admin    boolean NOT NULL,
    added_by text NOT NULL,
    PRIMARY KEY (log, address)
);
CREATE INDEX ON delivery.members (address);

-- A device reads the entries after `since`, and if it has been removed, up to `until`.
CREATE TABLE delivery.readers (
    log    bigint NOT NULL REFERENCES delivery.logs,
    device bytea NOT NULL,
    since  bigint NOT NULL,
    until  bigint,
    cursor bigint NOT NULL,
    PRIMARY KEY (log, device)
) WITH (fillfactor = 70);
CREATE INDEX ON delivery.readers (device);
