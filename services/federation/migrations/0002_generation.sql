-- At most one row: when this domain was last restored, in seconds since 1970.
CREATE TABLE federation.generation (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    generation bigint NOT NULL
);
