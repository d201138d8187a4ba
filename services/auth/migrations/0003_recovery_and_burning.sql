ALTER TABLE auth.accounts
    -- The account key, sealed under the recovery key. NULL if there is none.
    ADD sealed_account_key bytea,
    -- Of a burned account only this row is left, with no password, and its tombstone.
    ADD burned_at timestamptz,
    -- Set from the burning until delivery has deleted what it keeps of the account.
    ADD awaits_delivery boolean NOT NULL DEFAULT false;
CREATE INDEX ON auth.accounts (id) WHERE awaits_delivery;

-- The key of the account's list since its last rotation, sealed to the device.
ALTER TABLE auth.devices ADD handover bytea;
