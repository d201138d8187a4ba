-- Differs in a copy that was made by dump and restore, or from a template.
CREATE FUNCTION cache.this_database() RETURNS text LANGUAGE sql STABLE AS $$
    SELECT system_identifier || '/' || oid || '/' || to_regclass('cache.store')::oid
    FROM pg_database, pg_control_system() WHERE datname = current_database()
$$;

-- One row.
CREATE TABLE cache.store (
    -- Part of every object's name, so that deployments can share a folder or a bucket.
    id text NOT NULL,
    -- A copy of the database has the same id. Only the one named here deletes objects.
    owner text NOT NULL,
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row)
);
INSERT INTO cache.store (id, owner) VALUES (left(md5(gen_random_uuid()::text), 16), cache.this_database());

-- A row comes before its object and goes before it, so an object with no row is always garbage.
CREATE TABLE cache.blobs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- BLAKE3
    hash bytea NOT NULL UNIQUE,
    size integer NOT NULL,
    -- CRC-64/NVME
    checksum bigint NOT NULL
);

CREATE TABLE cache.keys (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL,
    project text NOT NULL,
    -- BLAKE3 of the key, which holds 256 random bits.
    hash bytea NOT NULL UNIQUE,
    read_only boolean NOT NULL,
    quota bigint,
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz,
    revoked_at timestamptz
);
CREATE UNIQUE INDEX keys_by_name ON cache.keys (name) WHERE revoked_at IS NULL;

CREATE TABLE cache.files (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    state text NOT NULL DEFAULT 'uploading' CHECK (state IN ('uploading', 'stored', 'removed')),
    -- An attachment has these. Its account is unset once that is burned.
    attachment bytea,
    account text,
    -- An artifact has these. Its hash is the BLAKE3 of the whole.
    project text,
    name text,
    key bigint REFERENCES cache.keys,
    hash bytea,
    metadata bytea,
    size bigint NOT NULL DEFAULT 0,
    -- What it counts for in its owner's quota.
    charge bigint NOT NULL DEFAULT 0,
    created_at timestamptz NOT NULL DEFAULT now(),
    used_at timestamptz NOT NULL DEFAULT now(),
    -- A transfer may be under way until then. An upload that lets it pass is abandoned.
    held_until timestamptz NOT NULL,
    CHECK ((attachment IS NULL) = (project IS NOT NULL AND name IS NOT NULL AND key IS NOT NULL))
);
CREATE UNIQUE INDEX attachments_by_id ON cache.files (attachment) WHERE state <> 'removed' AND attachment IS NOT NULL;
CREATE UNIQUE INDEX artifacts_by_name ON cache.files (project, name) WHERE state = 'stored' AND name IS NOT NULL;
CREATE INDEX files_by_account ON cache.files (account) WHERE account IS NOT NULL;
CREATE INDEX loose_files_by_key ON cache.files (key) WHERE state <> 'stored';

-- A key's rows add up to the charges of its files, in any state. Changes are only ever added, so
-- they wait for no lock, and the collector merges them.
CREATE TABLE cache.charges (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key bigint NOT NULL,
    bytes bigint NOT NULL
);
CREATE INDEX charges_by_key ON cache.charges (key);

CREATE TABLE cache.parts (
    file bigint NOT NULL REFERENCES cache.files ON DELETE CASCADE,
    number integer NOT NULL,
    blob bigint NOT NULL REFERENCES cache.blobs,
    -- Set for an attachment, whose upload can be resumed, once the blob's object is durable.
    is_written boolean NOT NULL DEFAULT false,
    PRIMARY KEY (file, number)
);
CREATE INDEX parts_by_blob ON cache.parts (blob);

CREATE TABLE cache.audit (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    action text NOT NULL,
    key bigint REFERENCES cache.keys,
    artifact text,
    source text,
    status smallint,
    -- Equal requests that came together share an entry.
    times integer NOT NULL DEFAULT 1
);
-- All but changes, which the log keeps for longer when it is full.
CREATE INDEX audit_of_reads ON cache.audit (id) WHERE status NOT IN (201, 204);
