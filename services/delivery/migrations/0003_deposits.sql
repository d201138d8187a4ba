-- What a group is rebuilt from: its admins' last state where `address` is empty, and the farewell
-- of each member who has left since.
CREATE TABLE delivery.deposits (
    log     bigint NOT NULL REFERENCES delivery.logs,
    address text NOT NULL,
    body    bytea NOT NULL,
    PRIMARY KEY (log, address)
);
