//! Structured logs on standard error, and traces by OTLP under the standard `OTEL_*` variables.
//!
//! Neither may hold a message, a password, a token, or the name of a user, device or channel.

use std::{
    env,
    io::{self, IsTerminal},
};

use opentelemetry::{
    propagation::{Extractor, Injector, TextMapPropagator},
    trace::TracerProvider,
};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::{Resource, propagation::TraceContextPropagator, trace::SdkTracerProvider};
use tracing::{Level, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{
    Layer,
    filter::{FilterExt, Targets, filter_fn},
    fmt,
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use crate::{Config, Fatal, config::LogFormat};

/// Keeps traces going out. [`Telemetry::flush`] sends the last of them.
pub struct Telemetry(Option<SdkTracerProvider>);

/// Call once, inside the Tokio runtime. `name` is the default of `OTEL_SERVICE_NAME`.
pub fn init(config: &Config, name: &str) -> Result<Telemetry, Fatal> {
    let terminal = io::stderr().is_terminal();
    // A log that cannot be written, as on a full disk, must not take the service down.
    let logs = fmt::layer().with_writer(io::stderr).with_ansi(terminal).log_internal_errors(false);
    let logs = match (config.log.format, terminal) {
        (LogFormat::Text, _) | (LogFormat::Auto, true) => logs.boxed(),
        (LogFormat::Json, _) | (LogFormat::Auto, false) => logs.json().flatten_event(true).boxed(),
    };
    // Spans are for traces alone, so that they cost nothing while no collector is set.
    let logs = logs.with_filter(log_filter(config)?.and(filter_fn(|metadata| metadata.is_event())));
    let provider = tracer_provider(name)?;
    let traces = provider.as_ref().map(|provider| {
        let ours = Targets::new().with_target("qpc", Level::INFO);
        tracing_opentelemetry::layer()
            .with_location(false)
            .with_threads(false)
            .with_tracer(provider.tracer("qpc"))
            .with_filter(ours)
    });
    tracing_subscriber::registry()
        .with(logs)
        .with(traces)
        .try_init()
        .map_err(anyhow::Error::from)?;
    Ok(Telemetry(provider))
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
    // akd logs the names it looks up, and PostgreSQL's notices repeat at every start.
    format!("akd=off,sqlx::postgres::notice=warn,{}", config.log.level)
        .parse()
        .map_err(|_| invalid())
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
