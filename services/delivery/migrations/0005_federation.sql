-- A channel whose hub is another domain is a copy here. It has only this domain's part of the roster,
-- and no capability or GroupInfo.
ALTER TABLE delivery.logs ADD hub text;

-- On the hub: the other domains that have a member now. It is here, so that an append needs no join.
ALTER TABLE delivery.logs ADD peers text[] NOT NULL DEFAULT '{}';

-- A peer copies the entries from `since` on, and if its last member has gone, up to `until`.
CREATE TABLE delivery.copies (
    log    bigint NOT NULL REFERENCES delivery.logs,
    peer   text NOT NULL,
    since  bigint NOT NULL,
    until  bigint,
    cursor bigint NOT NULL,
    PRIMARY KEY (log, peer)
) WITH (fillfactor = 70);

-- A peer's part of the roster after each commit, as an encoded Share. Its devices are in no other table.
CREATE TABLE delivery.shares (
    log      bigint NOT NULL,
    peer     text NOT NULL,
    position bigint NOT NULL,
    invites  boolean NOT NULL,
    body     bytea NOT NULL,
    PRIMARY KEY (log, peer, position),
    FOREIGN KEY (log, peer) REFERENCES delivery.copies ON DELETE CASCADE
);

-- Which domain is the hub of a direct chat that this one may have no log of yet.
CREATE TABLE delivery.pairs (
    direct_key bytea PRIMARY KEY,
    hub        text NOT NULL,
    chosen_at  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON delivery.pairs (hub, chosen_at);
