//! `qpc-server check-config`.

use std::io::{self, Write};

use clap::ArgMatches;
use qpc_runtime::{Fatal, config::Sources};
use serde_json::json;

use crate::{print, services, witness};

pub(crate) fn run(matches: &ArgMatches) -> Result<(), Fatal> {
    let name = matches.get_one::<String>("service").map_or(services::ALL, String::as_str);
    let services = services::named(name);
    let (mut file, mut warnings) = (None, Vec::new());
    let outcome = Sources::of_process(matches).and_then(|sources| {
        file = sources.file.as_ref().map(|path| path.display().to_string());
        let config = sources.load()?;
        warnings = config.warnings(&services);
        if name == witness::COMMAND { qpc_witness::check(&config) } else { config.check(&services) }
    });

    for warning in &warnings {
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
    if matches.get_flag("json") {
        let errors = outcome.as_ref().err().map(Fatal::to_string).unwrap_or_default();
        let report = json!({
            "ok": outcome.is_ok(),
            "service": name,
            "file": file,
            "errors": errors.lines().collect::<Vec<_>>(),
            "warnings": warnings,
        });
        print(format!("{report}\n").as_bytes())?;
    } else if outcome.is_ok() {
        let source = file.as_deref().unwrap_or("the configuration");
        print(format!("ok: {source} is valid for `qpc-server {name}`\n").as_bytes())?;
    }
    outcome
}
