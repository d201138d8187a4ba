//! A secret setting, with the other versions that it has during a rotation.
//!
//! Its text is the current version. Any line `#qpc staged "…"` or `#qpc previous "…"` in it is
//! another, as a JSON string. One file holds them all, so that no crash can part them.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use rand::{Rng, rngs::OsRng};
use secrecy::{ExposeSecret, SecretString};
use zeroize::Zeroizing;

use super::file;
use crate::{Fatal, lock};

const STAGED: &str = "#qpc staged ";
const PREVIOUS: &str = "#qpc previous ";

/// A setting that wipes itself, does not print, and has no flag, since others can read flags.
#[derive(Clone, Debug)]
pub struct Secret {
    current: SecretString,
    staged: Option<SecretString>,
    /// The latest first.
    previous: Vec<SecretString>,
    origin: Option<Arc<Origin>>,
}

#[derive(Debug)]
struct Origin {
    path: PathBuf,
    last_read: Mutex<SecretString>,
}

impl Secret {
    /// With this one version, whatever its lines are.
    pub fn new(text: impl Into<String>) -> Self {
        Self { current: text.into().into(), staged: None, previous: Vec::new(), origin: None }
    }

    /// 256 bits, in hexadecimal.
    pub fn random() -> Self {
        Self::new(hex::encode(OsRng.r#gen::<[u8; 32]>()))
    }

    /// The reverse of [`Secret::to_text`].
    pub fn from_text(text: &str) -> Self {
        let (mut current, mut staged, mut previous) = (Vec::new(), None, Vec::new());
        for line in text.split('\n') {
            let after = |label: &str| {
                serde_json::from_str::<String>(line.strip_prefix(label)?).ok().map(Into::into)
            };
            match (after(STAGED), after(PREVIOUS)) {
                (Some(version), _) => staged = Some(version),
                (_, Some(version)) => previous.push(version),
                _ => current.push(line),
            }
        }
        Self { staged, previous, ..Self::new(current.join("\n")) }
    }

    /// As a setting's `_file` is read.
    pub fn read(path: &Path) -> Result<Self, Fatal> {
        let text = file::read_text(path, qpc_text::decode_secret).map_err(Fatal::Config)?;
        Ok(Self::from_file(&Zeroizing::new(text), path))
    }

    /// A pipe or a device gives its text only once, so it is not followed.
    pub(super) fn from_file(text: &str, path: &Path) -> Self {
        let origin = || Origin { path: path.into(), last_read: Mutex::new(text.into()) };
        Self { origin: path.is_file().then(origin).map(Arc::new), ..Self::from_text(text) }
    }

    /// Every version, as a file or a variable holds them.
    pub fn to_text(&self) -> Zeroizing<String> {
        let staged = self.staged().map(|version| (STAGED, version));
        let others = staged.into_iter().chain(self.previous().map(|version| (PREVIOUS, version)));
        let mut text = Zeroizing::new(self.expose().to_owned());
        for (label, version) in others {
            text.extend(["\n", label, &Zeroizing::new(serde_json::json!(version).to_string())]);
        }
        text
    }

    /// The current version.
    pub fn expose(&self) -> &str {
        self.current.expose_secret()
    }

    pub fn is_empty(&self) -> bool {
        self.expose().trim().is_empty()
    }

    pub fn staged(&self) -> Option<&str> {
        self.staged.as_ref().map(ExposeSecret::expose_secret)
    }

    pub fn previous(&self) -> impl Iterator<Item = &str> {
        self.previous.iter().map(ExposeSecret::expose_secret)
    }

    /// The current one first.
    pub fn versions(&self) -> impl Iterator<Item = &str> {
        [self.expose()].into_iter().chain(self.staged()).chain(self.previous())
    }

    /// Whether it has every version of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.versions().all(|wanted| self.versions().any(|version| version == wanted))
    }

    /// The file that it came from, if that can be read again.
    pub fn file(&self) -> Option<&Path> {
        self.origin.as_ref().map(|origin| origin.path.as_path())
    }

    /// What its file holds now. While that is missing or empty, what it held last.
    pub fn latest(&self) -> Self {
        let Some(origin) = &self.origin else { return self.clone() };
        let mut last_read = lock(&origin.last_read);
        let text = file::read_text(&origin.path, qpc_text::decode_secret);
        if let Some(text) = text.ok().filter(|text| !text.is_empty()) {
            *last_read = text.into();
        }
        Self { origin: self.origin.clone(), ..Self::from_text(last_read.expose_secret()) }
    }

    pub fn with_staged(&self, next: &str) -> Self {
        Self { staged: Some(next.into()), ..self.clone() }
    }

    /// With the staged version as the current one, if there is one.
    pub fn switched(&self) -> Self {
        let mut next = self.clone();
        if let Some(staged) = next.staged.take() {
            next.previous.insert(0, std::mem::replace(&mut next.current, staged));
        }
        next
    }

    /// With the current version alone.
    pub fn retired(&self) -> Self {
        Self { staged: None, previous: Vec::new(), ..self.clone() }
    }

    /// What `derive` makes of each version, in the same state.
    pub fn try_map<E>(&self, derive: impl Fn(&str) -> Result<Self, E>) -> Result<Self, E> {
        let derive = |version: &str| derive(version).map(|derived| derived.current);
        Ok(Self {
            current: derive(self.expose())?,
            staged: self.staged().map(derive).transpose()?,
            previous: self.previous().map(derive).collect::<Result<_, _>>()?,
            origin: None,
        })
    }

    pub(crate) fn with_previous(mut self, version: &str) -> Self {
        self.previous.push(version.into());
        self
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_secret_of_several_lines_stays_one_version_through_a_rotation() {
        let staged = Secret::from_text("two\n#qpc staged lines").with_staged("new");
        assert_eq!(staged.expose(), "two\n#qpc staged lines");
        let switched =
            Secret::from_text(&Secret::from_text(&staged.to_text()).switched().to_text());
        assert_eq!(Vec::from_iter(switched.versions()), ["new", staged.expose()]);
        assert_eq!(*switched.retired().to_text(), "new");
    }

    #[test]
    fn a_file_is_followed_and_its_last_text_outlasts_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "first\n").unwrap();
        let secret = Secret::read(file.path()).unwrap();
        fs::write(&file, "second\r\n#qpc previous \"first\"\r\n").unwrap();
        assert_eq!(Vec::from_iter(secret.latest().versions()), ["second", "first"]);
        fs::write(&file, "").unwrap();
        assert_eq!(secret.latest().expose(), "second");
        drop(file);
        assert_eq!(secret.latest().expose(), "second");
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn what_is_read_is_written_with_the_same_versions() {
        let samples = [
            "key\n#qpc staged \"next\"",
            "a\nb\n#qpc staged \"c\"\n#qpc previous \"d\\ne\"\n#qpc previous \"\"",
        ];
        qpc_fuzz::fuzz_text("secret-versions", &samples, |text| {
            let secret = Secret::from_text(text);
            let again = Secret::from_text(&secret.to_text());
            assert!(secret.versions().eq(again.versions()) && secret.staged() == again.staged());
            assert!(text.contains("#qpc ") || secret.versions().eq([text]));
            secret.versions().count() > 1
        });
    }
}
