CREATE TABLE key_transparency.keyring (
    kind    text NOT NULL,
    version integer NOT NULL,
    state   text NOT NULL,
    wrapped bytea NOT NULL,
    PRIMARY KEY (kind, version)
);

-- One row. Whoever holds its lock is the publisher, until that transaction ends.
CREATE TABLE key_transparency.head (
    only_row       boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    domain         text NOT NULL,
    checkpoint_key text NOT NULL,
    vrf_key        bytea NOT NULL,
    epoch          bigint NOT NULL DEFAULT 0,
    nodes          bigint NOT NULL DEFAULT 0,
    -- The length in bits of the longest label of an inner node.
    depth          integer NOT NULL DEFAULT 0
);

-- Every version of every account record.
CREATE TABLE key_transparency.records (
    address bytea NOT NULL,
    version bigint NOT NULL,
    epoch   bigint NOT NULL,
    label   bytea NOT NULL,
    record  bytea NOT NULL,
    PRIMARY KEY (address, version)
);

-- The akd tree as of the latest epoch. The epochs in each node are enough to prove that any earlier
-- tree only grew. A label is its length in bits as a u16, then its bytes up to the last that is not 0.
CREATE TABLE key_transparency.nodes (
    label       bytea PRIMARY KEY,
    kind        smallint NOT NULL, -- 1 leaf, 2 root, 3 inner
    first_epoch bigint NOT NULL,
    last_epoch  bigint NOT NULL,
    parent      bytea NOT NULL,
    left_child  bytea,
    right_child bytea,
    hash        bytea NOT NULL
) WITH (fillfactor = 80); -- room for the updates that every epoch makes along its paths

-- The RFC 6962 log: epoch n is leaf n - 1, and has the checkpoint of size n.
CREATE TABLE key_transparency.epochs (
    epoch        bigint PRIMARY KEY,
    leaf         bytea NOT NULL,
    checkpoint   bytea NOT NULL,
    published_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- The hash of every complete subtree of the log, numbered in the order that they were completed.
CREATE TABLE key_transparency.hashes (
    id   bigint PRIMARY KEY,
    hash bytea NOT NULL
);
