//! Whole-system tests: the real binaries, over real sockets, against a real PostgreSQL.

mod server;
