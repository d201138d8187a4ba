-- The domain's signing keys, wrapped under QPC_DB_KEY.
CREATE TABLE federation.keyring (
    kind       text NOT NULL,
    version    integer NOT NULL,
    state      text NOT NULL CHECK (state IN ('staged', 'current', 'previous')),
    wrapped    bytea NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (kind, version)
);
CREATE UNIQUE INDEX ON federation.keyring (kind) WHERE state = 'current';

-- Their public halves, each signed by the one before. A row outlasts its secret, so that a peer that
-- knows any earlier key can follow the line to the current one.
CREATE TABLE federation.keys (
    version    integer PRIMARY KEY,
    key        bytea NOT NULL,
    succession bytea NOT NULL
);

-- What `peer export` prints, as the last replica to start had it.
CREATE TABLE federation.card (
    is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
    domain  text NOT NULL,
    address text NOT NULL
);

CREATE TABLE federation.peers (
    domain     text PRIMARY KEY,
    address    text NOT NULL,
    origin     text NOT NULL CHECK (origin IN ('file', 'added', 'discovered')),
    -- The key that the peer was introduced with, and those that have followed. None if a CA vouches for it.
    keys       bytea[] NOT NULL,
    -- It changes when the peer is entered again, which starts its link afresh.
    revision   bigint NOT NULL DEFAULT 0,
    -- As the replica that copies to it last reported.
    state      text NOT NULL DEFAULT 'idle',
    backlog    bigint NOT NULL DEFAULT 0,
    lag        bigint NOT NULL DEFAULT 0,
    last_error text
);

CREATE TABLE federation.blocks (domain text PRIMARY KEY);

-- The replicas that run. Each has acted on `peers` and `blocks` as they stood at `seen_at`.
CREATE TABLE federation.replicas (
    id      bigint PRIMARY KEY,
    seen_at timestamptz NOT NULL
);
