//! `keys`: rotates the server's keys.
