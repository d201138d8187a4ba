ALTER TABLE auth.accounts
    -- A restore lost the password, or the key that it wraps. The account key may then set another.
    ADD is_password_lost boolean NOT NULL DEFAULT false,
    ADD suspended_at timestamptz,
    -- Of a burned account: the operator has freed its name.
    ADD is_released boolean NOT NULL DEFAULT false;

-- At most one row.
CREATE TABLE auth.last_restore (
    only_row     boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    at           timestamptz NOT NULL,
    -- Until then no new name is given out, so that lost accounts can take theirs back.
    paused_until timestamptz NOT NULL
);

-- Names with no account, which come back suspended if a restore has lost one.
CREATE TABLE auth.suspended_names (address text PRIMARY KEY);

-- Sign-up tokens that work once.
CREATE TABLE auth.invitations (
    -- SHA-256 of the token.
    digest     bytea PRIMARY KEY,
    -- The one name that it is for, if any.
    address    text,
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL,
    used_by    text
);
