-- What operators did with qpc-ops. `operator` is who they said that they were.
CREATE TABLE auth.operations (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at       timestamptz NOT NULL DEFAULT now(),
    operator text NOT NULL,
    action   text NOT NULL,
    subject  text NOT NULL
);
CREATE INDEX ON auth.operations (action, at);

-- The archives that qpc-ops has made or verified, and not yet pruned.
CREATE TABLE auth.backups (
    -- An absolute path, or s3://BUCKET/KEY.
    location    text PRIMARY KEY,
    -- When its snapshot was taken.
    taken_at    timestamptz NOT NULL,
    bytes       bigint NOT NULL,
    -- Those that the store had lost by then.
    lost_blobs  bigint NOT NULL DEFAULT 0,
    verified_at timestamptz
);
