//! `qpc-server witness`.

use clap::ArgMatches;
use qpc_runtime::{Fatal, config::Sources, telemetry, termination};

pub(crate) const COMMAND: &str = "witness";

/// Whether a witness has any use for the setting `key`.
pub(crate) fn takes_setting(key: &str) -> bool {
    ["config", "data_dir", "witness.", "metrics.", "log."]
        .iter()
        .any(|start| key.starts_with(start))
}

pub(crate) async fn run(matches: &ArgMatches) -> Result<(), Fatal> {
    let config = Sources::of_process(matches)?.load()?;
    if matches.get_flag("print-key") {
        return crate::print(format!("{}\n", qpc_witness::public_key(&config)?).as_bytes());
    }
    if let Some(words) = matches.get_many::<String>("follow-restore")
        && let [domain, generation, ref key @ ..] = words.collect::<Vec<_>>()[..]
    {
        let generation = generation.trim().parse().map_err(|_| {
            Fatal::Config("a generation is a number, which the witness's log and `qpc-ops backup restore` give".into())
        })?;
        return qpc_witness::follow_restore(
            &config,
            &domain.trim().to_ascii_lowercase(),
            generation,
            key.first().map(|key| key.trim()),
        );
    }
    let (stop, telemetry) = (termination()?, telemetry::init(&config, "qpc-witness")?);
    let outcome = qpc_witness::run(config, stop).await;
    telemetry.flush().await;
    outcome
}
