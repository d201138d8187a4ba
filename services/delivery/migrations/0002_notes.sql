-- A group's settings, sealed to one device, or to an account where `device` is empty.
CREATE TABLE delivery.notes (
    log     bigint NOT NULL REFERENCES delivery.logs,
    device  bytea NOT NULL,
    address text NOT NULL,
    sealed  bytea NOT NULL,
    PRIMARY KEY (log, device, address)
);
