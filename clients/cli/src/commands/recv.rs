//! `recv`: prints what is new, once or for as long as it runs.

use std::time::Duration;

use qpc_sdk::{Client, ErrorKind, Listener, Unread};

use crate::{
    failure::{Failure, Result},
    output::{self, Names, Output},
};

pub(super) async fn run(
    client: &Client,
    out: Output,
    wait: Option<Duration>,
    follow: bool,
) -> Result {
    let print = |text: String| output::write_out(text.as_bytes());
    if follow {
        return self::follow(client, out, wait, print).await;
    }
    let listener = wait.filter(|wait| !wait.is_zero()).map(|wait| (client.listen(), wait));
    let caught_up = match &listener {
        Some((listener, _)) => listener.connected().await,
        None => client.sync().await,
    };
    // What the home holds already is shown even if the server is out of reach.
    let shown = drain(client, out).await?;
    caught_up?;
    if let Some((mut listener, wait)) = listener.filter(|_| !shown) {
        match tokio::time::timeout(wait, listener.next()).await {
            Ok(unread) => show(client, out, unread?, print).await?,
            // Silence means that nothing is new only if the server could have said otherwise.
            Err(_) => listener.connected().await?,
        }
        drain(client, out).await?;
    }
    Ok(())
}

/// Prints all that is unread, and says whether there was anything.
pub(super) async fn drain(client: &Client, out: Output) -> Result<bool> {
    let mut shown = false;
    while let Some(unread) = client.unread().await? {
        show(client, out, unread, |text| output::write_out(text.as_bytes())).await?;
        shown = true;
    }
    Ok(shown)
}

/// Prints events until a signal comes, or there has been none for `quiet`.
async fn follow(
    client: &Client,
    out: Output,
    quiet: Option<Duration>,
    mut print: impl FnMut(String) -> Result,
) -> Result {
    let mut stop = std::pin::pin!(stop_signal()?);
    let (mut listener, watcher) = (client.listen(), client.listen());
    let mut outages =
        std::pin::pin!(report_outages(&watcher, |text| output::complain("warning", text)));
    loop {
        tokio::select! {
            biased;
            () = &mut stop => return Ok(()),
            unread = listener.next() => show(client, out, unread?, &mut print).await?,
            () = &mut outages => {}
            () = tokio::time::sleep(quiet.unwrap_or_default()), if quiet.is_some() => {
                watcher.connected().await?;
                return drain(client, out).await.map(drop);
            }
        }
    }
}

/// An event is marked as read only once it has been written, so a closed pipe loses nothing.
pub(super) async fn show(
    client: &Client,
    out: Output,
    unread: Unread,
    mut print: impl FnMut(String) -> Result,
) -> Result {
    let (names, mut written) = (Names::for_events(client, unread.events()).await?, 0);
    let outcome = unread
        .events()
        .iter()
        .try_for_each(|event| print(out.render(names.event(event))).map(|()| written += 1));
    unread.mark_read(written).await?;
    outcome
}

/// Says when the connection is lost and when it is back. It never ends.
pub(super) async fn report_outages(listener: &Listener, mut say: impl FnMut(String)) {
    loop {
        if let Some(cause) = listener.changed_from(true).await {
            let kind = if cause.kind() == ErrorKind::Unreachable { "offline" } else { "held up" };
            say(format!("{kind}, and trying again: {cause}"));
        }
        listener.changed_from(false).await;
        say("connected again".into());
    }
}

/// Catches the signals from now on, so that none falls between printing an event and marking it.
#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let catch = |kind| signal(kind).map_err(|error| Failure::Io("catch signals", error));
    let (mut interrupt, mut terminate) =
        (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
