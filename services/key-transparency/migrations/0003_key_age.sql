ALTER TABLE key_transparency.keyring ADD created_at timestamptz NOT NULL DEFAULT now();

-- The keys that are there were made before the first epoch.
UPDATE key_transparency.keyring SET created_at = published_at FROM key_transparency.epochs WHERE epoch = 1;
