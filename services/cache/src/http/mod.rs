//! The HTTP API for build artifacts.

mod access;
mod form;
mod handlers;
mod range;
mod refusal;
mod route;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use qpc_runtime::{
    Context, Fatal,
    http::{Peer, Terms},
    listen,
};
use qpc_tls::ReloadingIdentity;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use self::{
    access::Access,
    handlers::Call,
    refusal::Refusal,
    route::{Action, Route},
};
use crate::{Cache, audit};

const DEFAULT_PORT: u16 = 8080;
const SWEEP_PERIOD: Duration = Duration::from_secs(10);

/// A build farm is often one address to us.
const TERMS: Terms = Terms {
    connections: 4096,
    connections_per_source: 1024,
    buffer_bytes: 128 * 1024,
    lifetime: None,
    tls: None,
};

pub(crate) struct Port {
    listener: TcpListener,
    terms: Terms,
}

struct Api {
    context: Context,
    cache: Arc<Cache>,
    access: Access,
}

impl Port {
    /// `None` if the API is off.
    pub(crate) fn open(context: &Context) -> Result<Option<Self>, Fatal> {
        let settings = &context.config.cache;
        let default =
            context.is_alone().then(|| SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)));
        let Some(address) = settings.http_listen.or(default) else {
            tracing::info!(
                "build artifacts are not served; to serve them, set `cache.http_listen`"
            );
            return Ok(None);
        };
        let mut terms = TERMS;
        if let (Some(certificate), Some(key)) = (&settings.tls_cert, &settings.tls_key) {
            let identity = Arc::new(ReloadingIdentity::read(certificate, key)?);
            context.watch_certificate("cache", identity.clone());
            let mut tls =
                qpc_tls::server_builder().with_no_client_auth().with_cert_resolver(identity);
            tls.alpn_protocols = vec![b"http/1.1".to_vec()];
            terms.tls = Some(Arc::new(tls));
        }
        let listener = listen::tcp(address, "cache.http_listen")?;
        tracing::info!(%address, tls = terms.tls.is_some(), "serving build artifacts");
        Ok(Some(Self { listener, terms }))
    }

    /// Ends once the service is told to stop, and the requests in flight are answered.
    pub(crate) async fn serve(self, context: &Context, cache: Arc<Cache>) {
        let api = Arc::new(Api {
            context: context.clone(),
            access: Access::new(&cache.config.cache),
            cache,
        });
        let swept = api.clone();
        context.every("cache limit sweep", SWEEP_PERIOD, move || {
            swept.access.forget_idle();
            async { Ok(()) }
        });
        let routes = Router::new().fallback(answer).with_state(api);
        // The rest of the time is for saving the audit log.
        let give_up = async {
            context.stopping().await;
            tokio::time::sleep(context.config.shutdown_timeout / 2).await;
        };
        tokio::select! {
            () = self.terms.serve(self.listener, routes, context.stopping()) => {}
            () = give_up => tracing::warn!("cutting off transfers of artifacts"),
        }
    }
}

async fn answer(
    State(api): State<Arc<Api>>,
    Extension(peer): Extension<Peer>,
    request: Request,
) -> Response {
    let route = Route::of(request.method(), request.uri().path());
    let action = route.as_ref().ok().and_then(Route::action);
    let name = action.map_or("other", Action::name);
    let span = tracing::info_span!(parent: None, "http", otel.name = name, otel.kind = "server", qpc.service = "cache");
    let hung_up = CancellationToken::new();
    let _while_connected = hung_up.clone().drop_guard();
    let work = respond(api, peer, route, request, hung_up).instrument(span);
    if action.is_some_and(Action::is_change) {
        // In a task of its own, so that it cleans up after a client who hangs up.
        let outcome = tokio::spawn(work).await;
        outcome.unwrap_or_else(|error| {
            Refusal::from(qpc_runtime::Fault::Internal(error.into())).into_response()
        })
    } else {
        work.await
    }
}

async fn respond(
    api: Arc<Api>,
    peer: Peer,
    route: Result<Route, Refusal>,
    request: Request,
    hung_up: CancellationToken,
) -> Response {
    let cache = &api.cache;
    let action = route.as_ref().ok().and_then(Route::action);
    let mut entry = audit::Entry {
        action: action.map_or("other", Action::name),
        key: None,
        artifact: None,
        source: peer.0,
        status: 0,
    };
    let outcome = async {
        let (action, name) = match route? {
            Route::Health => return handlers::health(&api),
            Route::Artifact(action, name) => (action, name),
        };
        let grant = api.access.admit(cache, peer, request.headers(), &mut entry.key).await?;
        let name = name.ok_or_else(|| Refusal::bad_request(crate::artifact::Name::RULE))?;
        entry.artifact = Some(name.as_str().to_owned());
        Call { api: &api, grant, name, entry: entry.clone(), hung_up }.run(action, request).await
    };
    let mut response = outcome.await.into_response();
    if entry.key.is_none() || response.status() == StatusCode::UNAUTHORIZED {
        // Only those who have a key may keep a connection.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }

    let status = response.status();
    cache.metrics.requests.with_label_values(&[entry.action, status.as_str()]).inc();
    let is_entered = action.is_some_and(Action::is_change) && status.is_success();
    if action.is_some()
        && !is_entered
        && !cache.audit.note(audit::Entry { status: status.as_u16(), ..entry })
    {
        cache.metrics.audit_dropped.inc();
    }
    response
}
