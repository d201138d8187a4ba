//! Asks before what cannot be undone.

use std::io::{self, IsTerminal, Write};

use crate::{
    args::Consent,
    failure::{Failure, Result},
    output,
};

impl Consent {
    /// Succeeds if `--yes` was given, or if the user reads `warning` and agrees.
    pub(crate) fn ask(self, warning: &str) -> Result {
        self.ask_for("yes", warning)
    }

    /// The same, where agreeing means typing `word`.
    pub(crate) fn ask_for(self, word: &str, warning: &str) -> Result {
        if self.yes {
            return Ok(());
        } else if !io::stdin().is_terminal() {
            return Err(Failure::usage(format!(
                "{warning}; there is no terminal to ask on, so give --yes"
            )));
        }
        output::complain("warning", warning);
        let mut answer = String::new();
        write!(io::stderr(), "To go on, type {word}: ")
            .and_then(|()| io::stdin().read_line(&mut answer))
            .map_err(|error| Failure::Io("use the terminal", error))?;
        let is_given = answer.trim().to_lowercase() == word;
        is_given.then_some(()).ok_or_else(|| Failure::Failed("nothing was changed".into()))
    }
}
