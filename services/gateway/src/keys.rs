//! The gateway's part in a rotation: it learns from auth which logins still hold, and having no
//! tables, tells auth which keys it has taken up.

use std::{sync::Arc, time::Duration};

use qpc_runtime::{
    Context,
    keys::{Held, OLDEST_SESSION, TLS, mark},
};
use qpc_tls::Facts;
use qpc_wire::pb;
use tonic::Status;

use crate::{Gateway, certificate::Certificate};

const PAUSE: Duration = Duration::from_secs(1);

pub(crate) fn follow_certificate(context: &Context, certificate: &Certificate) {
    let this = context.clone();
    context.follow_certificate("gateway", certificate.identity.clone(), move |identity| {
        if let Some(leaf) = identity.0.cert.first() {
            this.hold(Held::only(TLS, mark(leaf)));
            Facts::of(leaf).inspect(|facts| this.report_key_age(TLS, facts.issued_at()));
        }
        Ok(())
    });
}

/// Runs until it is dropped. Each change of what is held takes a new stream.
pub(crate) async fn keep_watching(context: Context, gateway: Arc<Gateway>) {
    let mut changes = context.held();
    loop {
        let held = changes.borrow_and_update().clone();
        let request = pb::WatchKeysRequest { replica: context.replica().into(), held };
        tokio::select! {
            _ = changes.changed() => {}
            ended = watch(&context, &gateway, request) => {
                let error = ended.as_ref().err().map(Status::message);
                tracing::debug!(error, "auth's news of keys ended");
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
}

async fn watch(
    context: &Context,
    gateway: &Gateway,
    request: pb::WatchKeysRequest,
) -> Result<(), Status> {
    let mut news = gateway.services.auth().watch_keys(request).await?.into_inner();
    while let Some(pb::WatchKeysResponse { oldest_session_key: oldest }) = news.message().await? {
        // A change wakes a task for every connection.
        gateway.oldest_session_key.send_if_modified(|old| std::mem::replace(old, oldest) != oldest);
        context.hold(Held::only(OLDEST_SESSION, oldest));
    }
    Ok(())
}
