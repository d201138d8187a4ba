-- Each account's conversation list, sealed under a key that only its devices hold.
CREATE TABLE auth.lists (
    account bigint PRIMARY KEY REFERENCES auth.accounts ON DELETE CASCADE,
    version bigint NOT NULL,
    sealed  bytea NOT NULL
);
ALTER TABLE auth.lists ALTER sealed SET STORAGE EXTERNAL;
