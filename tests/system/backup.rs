//! `backup`: encrypted archives of a whole server.
