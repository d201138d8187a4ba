//! Asks before a command destroys something.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context as _, anyhow};
use qpc_runtime::Fatal;

use crate::output::plain;

/// `what` is a sentence that says what will happen. Without a terminal nothing is asked.
pub(crate) fn require(has_yes: bool, what: &str) -> Result<(), Fatal> {
    if has_yes {
        return Ok(());
    } else if !io::stdin().is_terminal() {
        return Err(Fatal::Config(format!("{what}; give --yes to go ahead")));
    }
    let _ = write!(io::stderr(), "{}. Go ahead? [y/N] ", plain(what));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(anyhow!("nothing was changed").into()),
    }
}
