//! Structured logs on standard error, and traces by OTLP under the standard `OTEL_*` variables.
//!
//! Neither may hold a message, a password, a token, or the name of a user, device or channel.

use std::{
    env,
    io::{self, IsTerminal},
};

use opentelemetry::{
    propagation::{Extractor, Injector, TextMapPropagator},
    trace::{TraceContextExt, TracerProvider},
};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::{Resource, propagation::TraceContextPropagator, trace::SdkTracerProvider};
use tracing::{Level, Metadata, Span, Subscriber};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{
    Layer,
    filter::{Targets, filter_fn},
    fmt,
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use crate::{Config, Fatal, config::LogFormat};

/// Keeps traces going out. [`Telemetry::flush`] sends the last of them.
pub struct Telemetry(Option<SdkTracerProvider>);

/// Call once, inside the Tokio runtime. `name` is the default of `OTEL_SERVICE_NAME`.
pub fn init(config: &Config, name: &str) -> Result<Telemetry, Fatal> {
    let provider = tracer_provider(name)?;
    subscriber(config, provider.as_ref())?.try_init().map_err(anyhow::Error::from)?;
    Ok(Telemetry(provider))
}

fn subscriber(
    config: &Config,
    provider: Option<&SdkTracerProvider>,
) -> Result<impl Subscriber + Send + Sync + use<>, Fatal> {
    let terminal = io::stderr().is_terminal();
    // A log that cannot be written, as on a full disk, must not take the service down.
    let logs = fmt::layer().with_writer(io::stderr).with_ansi(terminal).log_internal_errors(false);
    let logs = match (config.log.format, terminal) {
        (LogFormat::Text, _) | (LogFormat::Auto, true) => logs.boxed(),
        (LogFormat::Json, _) | (LogFormat::Auto, false) => logs.json().flatten_event(true).boxed(),
    };
    // Spans are for traces alone, so that they cost nothing while no collector is set.
    let levels = log_filter(config)?;
    let is_logged = move |site: &Metadata<'_>| {
        site.is_event() && levels.would_enable(site.target(), site.level())
    };
    let logs = logs.with_filter(filter_fn(is_logged.clone()));
    let traces = provider.map(|provider| {
        tracing_opentelemetry::layer()
            .with_location(false)
            .with_threads(false)
            .with_tracer(provider.tracer("qpc"))
            .with_filter(filter_fn(is_traced))
    });
    // An absent layer asks for everything, which would switch on every span in h2 and quinn.
    let traces_any = provider.is_some();
    let wanted = filter_fn(move |site| is_logged(site) || traces_any && is_traced(site));
    Ok(tracing_subscriber::registry().with(logs).with(traces).with(wanted))
}

impl Telemetry {
    pub async fn flush(self) {
        if let Some(provider) = self.0
            && let Ok(Err(error)) = tokio::task::spawn_blocking(move || provider.shutdown()).await
        {
            tracing::warn!(%error, "the last traces were not sent");
        }
    }
}

pub(crate) fn log_filter(config: &Config) -> Result<Targets, Fatal> {
    let invalid = || {
        Fatal::Config(format!(
            "`log.level` is {:?}; give a level such as info, or a filter such as warn,qpc_auth=debug",
            config.log.level
        ))
    };
    // A bare word that is no level would be read as a module's name, and silence everything else.
    if config.log.level.split(',').any(|part| {
        !part.contains('=') && part.parse::<tracing::level_filters::LevelFilter>().is_err()
    }) {
        return Err(invalid());
    }
    // akd logs the names it looks up, sqlx the value of a mistyped `password=`, and PostgreSQL's
    // notices repeat at every start.
    format!("akd=off,sqlx_postgres::options=off,sqlx::postgres::notice=warn,{}", config.log.level)
        .parse()
        .map_err(|_| invalid())
}

fn is_traced(site: &Metadata<'_>) -> bool {
    site.target().starts_with("qpc") && *site.level() <= Level::INFO
}

fn tracer_provider(name: &str) -> Result<Option<SdkTracerProvider>, Fatal> {
    let variable = |name: &str| env::var(name).unwrap_or_default().to_ascii_lowercase();
    let wanted = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"]
        .iter()
        .any(|name| !variable(name).is_empty())
        || variable("OTEL_TRACES_EXPORTER") == "otlp";
    if !wanted
        || variable("OTEL_SDK_DISABLED") == "true"
        || variable("OTEL_TRACES_EXPORTER") == "none"
    {
        return Ok(None);
    }
    let exporter = SpanExporter::builder()
        .build()
        .map_err(|error| Fatal::Config(format!("the OTEL_* variables are not usable: {error}")))?;
    let mut resource = Resource::builder();
    if variable("OTEL_SERVICE_NAME").is_empty()
        && !variable("OTEL_RESOURCE_ATTRIBUTES").contains("service.name=")
    {
        resource = resource.with_service_name(name.to_owned());
    }
    Ok(Some(
        SdkTracerProvider::builder()
            .with_batch_exporter(exporter)
            .with_resource(resource.build())
            .build(),
    ))
}

/// Whether the current span will reach a collector.
pub fn is_sampled() -> bool {
    let span = Span::current();
    !span.is_disabled() && span.context().span().span_context().is_sampled()
}

/// Passes the current span on to the service that is being called.
pub(crate) fn inject(headers: &mut http::HeaderMap) {
    let span = Span::current();
    if !span.is_disabled() {
        TraceContextPropagator::new().inject_context(&span.context(), &mut Headers(headers));
    }
}

/// Makes `span` a child of the caller's.
pub(crate) fn adopt(span: &Span, headers: &mut http::HeaderMap) {
    if !span.is_disabled() {
        // It fails only for a span that no layer records.
        let _ = span.set_parent(TraceContextPropagator::new().extract(&Headers(headers)));
    }
}

struct Headers<'a>(&'a mut http::HeaderMap);

impl Injector for Headers<'_> {
    fn set(&mut self, key: &str, value: String) {
        if let (Ok(name), Ok(value)) = (http::HeaderName::try_from(key), value.try_into()) {
            self.0.insert(name, value);
        }
    }
}

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_collector_no_span_is_made_and_no_library_logs_a_password() {
        tracing::subscriber::with_default(subscriber(&Config::default(), None).unwrap(), || {
            assert!(tracing::trace_span!(target: "h2", "poll").is_disabled());
            assert!(tracing::info_span!(target: "qpc_gateway", "call").is_disabled());
            assert!(tracing::event_enabled!(target: "qpc_gateway", Level::WARN));
            assert!(!tracing::event_enabled!(target: "sqlx_postgres::options::parse", Level::WARN));
        });
    }
}
