//! `smoke`: a real encrypted round trip between two accounts that exist only for it.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context as _, anyhow};
use qpc_runtime::{Fatal, config::Secret, termination};
use qpc_sdk::{Client, Event, Message, Overwrite, Server};
use serde_json::{Map, json};

use crate::{
    args::Route,
    entrance::{Entrance, from_client, transport_name},
    guests::Guests,
    output::{Output, warn},
    site::Site,
};

pub(crate) async fn run(
    site: &Site,
    out: Output,
    route: &Route,
    timeout: Duration,
) -> Result<(), Fatal> {
    let entrance = site.entrance(route).await?;
    let token = site.sign_up_token().await?;
    let interrupted = termination()?;
    let mut trial = Trial { out, guests: Guests::new()?, step: "", times: Map::new() };

    let outcome = tokio::select! {
        outcome = trial.round_trip(&entrance, &token) => outcome,
        () = tokio::time::sleep(timeout) => Err(Fatal::Unreachable(format!(
            "not done within {}; give a longer --timeout, or run `qpc-ops doctor`", humantime::format_duration(timeout)
        ))),
        () = interrupted => Err(anyhow!("interrupted").into()),
    };
    let failed_at = trial.step;
    let cleaned = trial.step("clean-up", async |trial| trial.guests.burn(timeout).await).await;
    if outcome.is_err() {
        warn(&format!("smoke failed at the step {failed_at}"));
        cleaned.as_ref().err().inspect(|error| warn(&error.to_string()));
    }
    outcome.and(cleaned)?;
    let transports: Vec<_> = entrance.transports.iter().copied().map(transport_name).collect();
    out.one(
        &json!({"status": "ok", "transports": transports, "steps_ms": trial.times}),
        &format!("smoke passed, over {}", transports.join(" and ")),
    )
}

struct Trial {
    out: Output,
    guests: Guests,
    step: &'static str,
    times: Map<String, serde_json::Value>,
}

impl Trial {
    async fn round_trip(&mut self, entrance: &Entrance, token: &Secret) -> Result<(), Fatal> {
        let [first, last] = entrance.both_ways();
        self.step("health", async |_| {
            await_health(&first).await?;
            await_health(&last).await
        })
        .await?;
        let (one, other) = self
            .step("sign-up", async |trial| {
                Ok((
                    trial.guests.sign_up(first.clone(), token).await?,
                    trial.guests.sign_up(last.clone(), token).await?,
                ))
            })
            .await?;
        self.step("key-proof", async |_| check_key(&one, &other).await).await?;
        self.step("message", async |_| pass_text(&one, &other).await).await?;
        self.step("reply", async |_| pass_text(&other, &one).await).await?;
        self.step("file", async |trial| pass_file(&one, &other, trial.guests.folder()).await).await
    }

    async fn step<T>(
        &mut self,
        name: &'static str,
        work: impl AsyncFnOnce(&mut Self) -> Result<T, Fatal>,
    ) -> Result<T, Fatal> {
        self.step = name;
        let (started, value) = (Instant::now(), work(self).await?);
        let millis = started.elapsed().as_millis();
        self.times.insert(name.into(), json!(millis));
        if !self.out.json {
            qpc_runtime::print(format!("ok  {name:10} {millis:5} ms\n").as_bytes())?;
        }
        Ok(value)
    }
}

/// Straight after a start, the gateway may not have found the other services yet.
async fn await_health(server: &Server) -> Result<(), Fatal> {
    let mut said = false;
    loop {
        match server.health().await.map_err(from_client) {
            Err(Fatal::Unreachable(cause)) if !std::mem::replace(&mut said, true) => {
                warn(&format!("waiting: {cause}"))
            }
            Err(Fatal::Unreachable(_)) => {}
            outcome => return outcome.map(drop),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn check_key(asker: &Client, owner: &Client) -> Result<(), Fatal> {
    let shown = asker.check_key(owner.address().as_str()).await.map_err(from_client)?;
    if shown.fingerprint == owner.account().await.map_err(from_client)?.fingerprint {
        return Ok(());
    }
    Err(Fatal::Unverified(
        "the directory shows another key than the account's own; treat it as a transparency alarm"
            .into(),
    ))
}

async fn pass_text(from: &Client, to: &Client) -> Result<(), Fatal> {
    let text = Secret::random();
    let send = from.send(to.address().as_str(), text.expose());
    intact(arrival(to, send).await?.text == text.expose(), "message")
}

async fn pass_file(from: &Client, to: &Client, folder: &Path) -> Result<(), Fatal> {
    let (content, sent, saved) = (Secret::random(), folder.join("sent"), folder.join("saved"));
    fs::write(&sent, content.expose()).context("cannot write a temporary file")?;
    let chat = from.direct(to.address().as_str()).map_err(from_client)?;
    let message = arrival(to, from.send_file(&chat, &sent, "", |_| {})).await?;
    to.download(&message, &saved, Overwrite::No, |_| {}).await.map_err(from_client)?;
    intact(fs::read(saved).is_ok_and(|bytes| bytes == content.expose().as_bytes()), "file")
}

/// The message that `send` sends, as `reader` gets it while listening.
async fn arrival<T>(
    reader: &Client,
    send: impl Future<Output = Result<T, qpc_sdk::Error>>,
) -> Result<Message, Fatal> {
    let mut listener = reader.listen();
    listener.connected().await.map_err(from_client)?;
    send.await.map_err(from_client)?;
    let unread = listener.next().await.map_err(from_client)?;
    let message = match unread.events() {
        [Event::Message(message)] => message.clone(),
        other => return Err(anyhow!("in place of a message came {other:?}").into()),
    };
    unread.mark_read(1).await.map_err(from_client)?;
    Ok(message)
}

fn intact(is_equal: bool, what: &str) -> Result<(), Fatal> {
    if is_equal { Ok(()) } else { Err(Fatal::Unverified(format!("the {what} arrived changed"))) }
}
