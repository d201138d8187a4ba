-- The kinds `opaque` and `session`, wrapped under QPC_DB_KEY. Everything else that is sealed in this
-- schema is sealed under one of these, so a new QPC_DB_KEY rewraps only this table.
CREATE TABLE auth.keyring (
    kind       text NOT NULL,
    version    integer NOT NULL,
    state      text NOT NULL CHECK (state IN ('staged', 'current', 'previous')),
    wrapped    bytea NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (kind, version)
);
CREATE UNIQUE INDEX ON auth.keyring (kind) WHERE state = 'current';

-- The row's lock orders the account's records, and its claims of KeyPackages.
CREATE TABLE auth.accounts (
    id                  bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    address             text NOT NULL UNIQUE,
    -- The OPAQUE registration record, sealed under this version of the `opaque` key.
    opaque_version      integer NOT NULL,
    password_file       bytea NOT NULL,
    wrapped_account_key bytea NOT NULL,
    created_at          timestamptz NOT NULL DEFAULT now()
);

-- Every version of each account's record. The highest is the current one.
CREATE TABLE auth.records (
    account    bigint NOT NULL REFERENCES auth.accounts ON DELETE CASCADE,
    version    bigint NOT NULL,
    signed     bytea NOT NULL,
    -- When the background job next offers it to the directory; NULL once the directory has it.
    publish_at timestamptz,
    PRIMARY KEY (account, version)
);
CREATE INDEX ON auth.records (publish_at) WHERE publish_at IS NOT NULL;

-- The devices of each current record. A device's tokens and KeyPackages end with its row.
CREATE TABLE auth.devices (
    id            bytea PRIMARY KEY,
    account       bigint NOT NULL REFERENCES auth.accounts ON DELETE CASCADE,
    signature_key bytea NOT NULL
);
CREATE INDEX ON auth.devices (account);

-- The logins of the last ten minutes that are under way or have failed. Success removes the row.
CREATE TABLE auth.logins (
    id              bytea PRIMARY KEY,
    -- Keyed hashes: of the name, and of the name with the source.
    name_tag        bytea NOT NULL,
    name_source_tag bytea NOT NULL,
    started_at      timestamptz NOT NULL DEFAULT now(),
    -- The server's half of the exchange, sealed; NULL once the login has ended.
    state           bytea
);
CREATE INDEX ON auth.logins (name_tag, started_at);
CREATE INDEX ON auth.logins (started_at) WHERE state IS NOT NULL;
CREATE INDEX ON auth.logins (started_at) WHERE state IS NULL;

CREATE TABLE auth.single_use_packages (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    device     bytea NOT NULL REFERENCES auth.devices ON DELETE CASCADE,
    digest     bytea NOT NULL,
    expires_at timestamptz NOT NULL,
    -- NULL once claimed. The row stays, so that a repeated upload cannot bring the package back.
    body       bytea,
    UNIQUE (device, digest)
);
CREATE INDEX ON auth.single_use_packages (device, id) WHERE body IS NOT NULL;
CREATE INDEX ON auth.single_use_packages (expires_at);

CREATE TABLE auth.last_resort_packages (
    device     bytea PRIMARY KEY REFERENCES auth.devices ON DELETE CASCADE,
    expires_at timestamptz NOT NULL,
    body       bytea NOT NULL
);
CREATE INDEX ON auth.last_resort_packages (expires_at);

-- Public keys do not compress.
ALTER TABLE auth.single_use_packages ALTER body SET STORAGE EXTERNAL;
ALTER TABLE auth.last_resort_packages ALTER body SET STORAGE EXTERNAL;

-- How many single-use packages of a device an account has taken in the hour that ends at `until`.
-- No foreign keys: the rows are gone within that hour.
CREATE TABLE auth.claims (
    claimer bigint NOT NULL,
    device  bytea NOT NULL,
    taken   bigint NOT NULL,
    until   timestamptz NOT NULL,
    PRIMARY KEY (claimer, device)
);
CREATE INDEX ON auth.claims (until);
