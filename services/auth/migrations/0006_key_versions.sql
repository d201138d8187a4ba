-- The versions of the keys that are kept in files or Secrets: db-key, db-password, tls and
-- internal-ca. A kind has no rows until its first rotation.
CREATE TABLE auth.key_versions (
    kind       text NOT NULL,
    version    integer NOT NULL,
    state      text NOT NULL CHECK (state IN ('staged', 'current', 'previous')),
    -- Tells it from the other versions, and tells nothing of it.
    mark       text NOT NULL,
    created_at timestamptz,
    PRIMARY KEY (kind, version)
);
