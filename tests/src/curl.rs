//! A build machine at the cache's HTTP API, with plain `curl`.

use std::{fs, path::Path};

use serde_json::Value;

use crate::Program;

#[derive(Clone)]
pub struct Curl {
    pub url: String,
    pub key: String,
    /// For every request.
    pub options: Vec<String>,
}

pub struct Answer {
    /// 0 if there was no answer.
    pub status: u16,
    pub body: Vec<u8>,
    /// curl's exit code, which is not 0 if the body broke off.
    pub code: i32,
    head: String,
}

impl Curl {
    pub fn new(url: &str, key: &str) -> Self {
        Self { url: url.into(), key: key.into(), options: Vec::new() }
    }

    pub fn at(&self, url: &str) -> Self {
        Self { url: url.into(), ..self.clone() }
    }

    /// `curl OPTIONS URL/v1/PATH`.
    pub fn command(&self, path: &str, options: &[&str]) -> Program {
        Program::new("curl")
            .args(["--disable", "--silent", "--show-error", "--globoff", "--path-as-is"])
            .args(["-H", &format!("Authorization: Bearer {}", self.key)])
            .args(&self.options)
            .args(options)
            .arg(format!("{}/v1/{path}", self.url))
    }

    pub async fn call(&self, path: &str, options: &[&str]) -> Answer {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let (head, body) = (folder.path().join("head"), folder.path().join("body"));
        let command = self.command(path, options).args(["-w", "%{http_code}", "-D"]).arg(&head);
        let output = command.arg("-o").arg(&body).run().await;
        Answer {
            status: output.stdout.parse().unwrap_or_else(|_| panic!("{output:?}")),
            body: fs::read(body).unwrap_or_default(),
            code: output.code,
            head: fs::read_to_string(head).unwrap_or_default(),
        }
    }

    /// With empty metadata.
    pub async fn upload(&self, name: &str, bytes: &[u8]) -> Answer {
        let file = tempfile::NamedTempFile::new().expect("a temporary file");
        fs::write(&file, bytes).expect("writing the artifact");
        self.upload_file(name, file.path()).await
    }

    pub async fn upload_file(&self, name: &str, file: &Path) -> Answer {
        let part = format!("file=@{}", file.display());
        self.call(&format!("artifacts/{name}"), &["-F", &part, "-F", "metadata={}"]).await
    }

    pub async fn download(&self, name: &str) -> Answer {
        self.call(&format!("download/{name}"), &[]).await
    }

    pub async fn delete(&self, name: &str) -> Answer {
        self.call(&format!("artifacts/{name}"), &["-X", "DELETE"]).await
    }
}

impl Answer {
    /// Asserts the status, and that the answer came whole.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(
            (self.status, self.code),
            (status, 0),
            "{:.300}",
            String::from_utf8_lossy(&self.body)
        );
        self
    }

    /// Asserts the status, and that the error holds `cause`.
    #[track_caller]
    pub fn fails(self, status: u16, cause: &str) -> Self {
        let this = self.is(status);
        assert!(
            this.json()["error"].as_str().is_some_and(|error| error.contains(cause)),
            "{}",
            this.json()
        );
        this
    }

    /// Asserts status 200 and the body.
    #[track_caller]
    pub fn holds(self, bytes: &[u8]) -> Self {
        let this = self.is(200);
        assert!(this.body == bytes, "{} other bytes in place of {}", this.body.len(), bytes.len());
        this
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).expect("the body is JSON")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}
