//! Tells from a method and a path what is asked.

use axum::http::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::Refusal;
use crate::artifact::Name;

pub(super) enum Route {
    Health,
    /// With no name if the path holds an invalid one. That is said only to those who have a key.
    Artifact(Action, Option<Name>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Lookup,
    Metadata,
    Download,
    Upload,
    Delete,
}

impl Route {
    /// All that follows a route's prefix is its key, so a key such as `../x` is refused as a key.
    pub(super) fn of(method: &Method, path: &str) -> Result<Self, Refusal> {
        let reads = matches!(*method, Method::GET | Method::HEAD);
        let only = |allowed| {
            let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "method not allowed");
            Err(refusal.with(header::ALLOW, allowed))
        };
        let (action, key) = if path == "/v1/health" {
            return if reads { Ok(Self::Health) } else { only("GET, HEAD") };
        } else if let Some(key) = path.strip_prefix("/v1/download/") {
            if !reads {
                return only("GET, HEAD");
            }
            (Action::Download, key)
        } else if let Some(rest) = path.strip_prefix("/v1/artifacts/") {
            match (rest.strip_suffix("/metadata"), method) {
                (Some(key), _) if reads => (Action::Metadata, key),
                _ if reads => (Action::Lookup, rest),
                (_, &Method::POST) => (Action::Upload, rest),
                (_, &Method::DELETE) => (Action::Delete, rest),
                _ => return only("GET, HEAD, POST, DELETE"),
            }
        } else {
            return Err(Refusal::not_found());
        };
        let name = percent_decode_str(key).decode_utf8().ok().and_then(|key| Name::parse(&key));
        Ok(Self::Artifact(action, name))
    }

    /// `None` for the health check.
    pub(super) fn action(&self) -> Option<Action> {
        match self {
            Self::Health => None,
            Self::Artifact(action, _) => Some(*action),
        }
    }
}

impl Action {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Lookup => "lookup",
            Self::Metadata => "metadata",
            Self::Download => "download",
            Self::Upload => "upload",
            Self::Delete => "delete",
        }
    }

    pub(super) fn is_change(self) -> bool {
        matches!(self, Self::Upload | Self::Delete)
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_key_that_is_taken_leads_back_to_itself_as_a_download_url() {
        let samples =
            ["/v1/artifacts/a.b_c+d:e@f=g-1", "/v1/artifacts/x%2By/metadata", "/v1/download/z"];
        qpc_fuzz::fuzz_text("artifact-path", &samples, |path| {
            let Ok(Route::Artifact(_, Some(name))) = Route::of(&Method::GET, path) else {
                return false;
            };
            assert!(
                !name.as_str().starts_with('.') && !name.as_str().contains(['/', '%', '"', '?'])
            );
            let again = Route::of(&Method::GET, &format!("/v1/download/{}", name.as_str()));
            assert!(
                matches!(again, Ok(Route::Artifact(Action::Download, Some(same))) if same == name)
            );
            true
        });
    }
}
