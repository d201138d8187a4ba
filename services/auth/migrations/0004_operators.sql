-- What operators did with qpc-ops. `operator` is who they said that they were.
CREATE TABLE auth.operations (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at       timestamptz NOT NULL DEFAULT now(),
    operator text NOT NULL,
    action   text NOT NULL,
    subject  text NOT NULL
);
CREATE INDEX ON auth.operations (action, at);
