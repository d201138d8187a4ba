-- When this domain, under the name '', and each peer was last restored, in seconds since 1970.
CREATE TABLE delivery.generations (
    domain     text PRIMARY KEY,
    generation bigint NOT NULL
);

-- A channel has no entries after `start` up to `finish`. Its hub's backup ended at `kept`.
CREATE TABLE delivery.leaps (
    log    bigint NOT NULL REFERENCES delivery.logs ON DELETE CASCADE,
    kept   bigint NOT NULL,
    start  bigint NOT NULL,
    finish bigint NOT NULL,
    PRIMARY KEY (log, finish)
);

-- Of a copy: the generation that its hub had reached when it was last found restored.
ALTER TABLE delivery.channels ADD doubt bigint NOT NULL DEFAULT 0;

-- A generation's positions come after this one, and so after all that were given out before it.
CREATE FUNCTION delivery.floor_of(generation bigint) RETURNS bigint
    LANGUAGE sql IMMUTABLE AS 'SELECT generation << 28';

CREATE FUNCTION delivery.own_floor() RETURNS bigint
    LANGUAGE sql STABLE AS $$SELECT coalesce((SELECT delivery.floor_of(generation) FROM delivery.generations WHERE domain = ''), 0)$$;

-- How many positions of a log after one, and up to another, are in its leaps.
CREATE FUNCTION delivery.leapt(of_log bigint, after bigint, through bigint) RETURNS bigint
    LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(least(finish, through) - greatest(start, after)), 0)::bigint
    FROM delivery.leaps WHERE log = of_log AND finish > after AND start < through AND after < through$$;
