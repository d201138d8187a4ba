-- The proof that the epoch only added to the tree. It is kept, because making it later takes time in
-- proportion to the whole tree. NULL until a background job has made it for an older epoch.
ALTER TABLE key_transparency.epochs ADD append_only_proof bytea;
ALTER TABLE key_transparency.epochs ALTER append_only_proof SET STORAGE EXTERNAL;
CREATE INDEX ON key_transparency.epochs (epoch) WHERE append_only_proof IS NULL;

-- The latest of each witness, by its key.
CREATE TABLE key_transparency.cosignatures (
    witness   text PRIMARY KEY,
    size      bigint NOT NULL,
    line      text NOT NULL,
    -- By the witness's clock, in seconds since 1970, and by ours.
    signed_at bigint NOT NULL,
    stored_at timestamptz NOT NULL
);
