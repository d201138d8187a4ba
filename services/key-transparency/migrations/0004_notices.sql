ALTER TABLE key_transparency.head
    -- The latest restore, and the latest that the log has a notice of. Nothing is served while they differ.
    ADD generation bigint NOT NULL DEFAULT 0,
    ADD noticed bigint NOT NULL DEFAULT 0,
    -- The checkpoint key that the latest restore brought back.
    ADD restored_key text NOT NULL DEFAULT '',
    -- The encoded KeyHandovers that lead to `checkpoint_key`, oldest first.
    ADD handovers bytea[] NOT NULL DEFAULT '{}';
