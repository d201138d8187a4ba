//! Runs programs. Their output goes to files, so none ever blocks on a full pipe.

use std::{
    env,
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::AsyncWriteExt,
    process::{Child, ChildStdin, Command},
};

use crate::{
    eventually_some, patiently, unprivileged,
    wait::{PATIENCE, within},
};

/// A command line, with none of the `QPC_*`, `PG*`, `OTEL_*` and `AWS_*` variables of whoever runs the tests.
pub struct Program {
    command: Command,
    files: TempDir,
}

/// A program that has been started. Dropping it kills it.
pub struct Running {
    child: Child,
    stdin: Option<ChildStdin>,
    pid: u32,
    files: TempDir,
    title: String,
}

/// What a program that has ended left behind.
#[derive(Debug)]
pub struct Output {
    /// The exit code, or 128 plus the signal that ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Program {
    pub fn server() -> Self {
        Self::new(Self::built("qpc-server"))
    }

    pub fn ops() -> Self {
        Self::new(Self::built("qpc-ops"))
    }

    pub fn client() -> Self {
        Self::new(Self::built("qpc"))
    }

    pub fn bench() -> Self {
        Self::new(Self::built("qpc-bench"))
    }

    /// The file of one of the workspace's binaries. `QPC_BINARIES` names another folder of them.
    pub fn built(name: &str) -> PathBuf {
        if let Some(folder) = env::var_os("QPC_BINARIES") {
            return Path::new(&folder).join(name).canonicalize().expect("QPC_BINARIES holds it");
        }
        let test = env::current_exe().expect("the test binary's path");
        let beside = test.ancestors().skip(1).take(2).map(|folder| folder.join(name));
        let found = beside.into_iter().find(|path| path.is_file());
        found.unwrap_or_else(|| panic!("{name} is not built; run `cargo build`, or `make test`"))
    }

    /// It runs in an empty folder of its own.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let files = tempfile::tempdir().expect("a temporary folder");
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            let starts = |prefix: &&str| name.as_encoded_bytes().starts_with(prefix.as_bytes());
            let is_proxy = name.to_ascii_lowercase().as_encoded_bytes().ends_with(b"_proxy");
            if (is_proxy || ["QPC_", "PG", "OTEL_", "AWS_"].iter().any(starts))
                && name != "QPC_POSTGRES_BIN"
            {
                command.env_remove(name);
            }
        }
        command.current_dir(&files).stdin(Stdio::piped());
        Self { command, files }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.envs([(name, value)])
    }

    pub fn envs(
        mut self,
        variables: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
    ) -> Self {
        self.command.envs(variables);
        self
    }

    pub fn env_remove(mut self, name: &str) -> Self {
        self.command.env_remove(name);
        self
    }

    pub fn current_dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.command.current_dir(folder);
        self
    }

    /// For a program that refuses to run as root.
    pub(crate) fn unprivileged(mut self) -> Self {
        if let Some((user, group)) = unprivileged::ids() {
            self.command.uid(user).gid(group).current_dir("/");
        }
        self
    }

    /// Runs it to its end, with nothing on standard input.
    pub async fn run(self) -> Output {
        self.spawn().wait().await
    }

    pub async fn run_with_input(self, input: impl AsRef<[u8]>) -> Output {
        let mut running = self.spawn();
        running.write(input).await;
        running.wait().await
    }

    pub fn spawn(mut self) -> Running {
        let file = |name| File::create(self.files.path().join(name)).expect("a file for output");
        self.command.stdout(file("stdout")).stderr(file("stderr"));
        let command = self.command.as_std();
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let title =
            format!("{:.200}", words.collect::<Vec<_>>().join(" ".as_ref()).to_string_lossy());
        let mut child = self.command.spawn().unwrap_or_else(|error| panic!("{title}: {error}"));
        let pid = child.id().expect("a new process has an id");
        Running { stdin: child.stdin.take(), child, pid, files: self.files, title }
    }
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// The whole lines on standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout_after(0)
    }

    /// The same, less the first `bytes`.
    pub fn stdout_after(&self, bytes: usize) -> String {
        let mut file = File::open(self.files.path().join("stdout")).expect("the file of output");
        let mut text = Vec::new();
        file.seek(SeekFrom::Start(bytes as u64))
            .and_then(|_| file.read_to_end(&mut text))
            .expect("reading the output");
        text.truncate(text.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        String::from_utf8_lossy(&text).into()
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// Writes to standard input. A program that has stopped reading is no error.
    pub async fn write(&mut self, input: impl AsRef<[u8]>) {
        let stdin = self.stdin.as_mut().expect("standard input is open");
        let _ = patiently("a program to read its input", stdin.write_all(input.as_ref())).await;
    }

    /// Waits until standard output or standard error holds `text`.
    pub async fn wait_for(&mut self, text: &str) {
        let holds =
            |this: &Self| this.read("stdout").contains(text) || this.stderr().contains(text);
        self.wait_until(&format!("{text:?}"), async |this| holds(this).then_some(())).await;
    }

    /// Waits for at least `count` lines of JSON, and returns all there are.
    pub async fn wait_for_json(&mut self, count: usize) -> Vec<Value> {
        let enough = async |this: &Self| {
            Some(json_lines(&this.stdout())).filter(|lines| lines.len() >= count)
        };
        self.wait_until(&format!("{count} lines of JSON"), enough).await
    }

    /// Like [`eventually_some`], but fails at once if the program ends.
    pub async fn wait_until<T>(
        &mut self,
        what: &str,
        attempt: impl AsyncFn(&Self) -> Option<T>,
    ) -> T {
        eventually_some(what, async || {
            let ended = self.has_ended();
            let value = attempt(self).await;
            assert!(value.is_some() || !ended, "`{}` ended before {what}", self.title);
            value
        })
        .await
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Does nothing once the program has been waited for.
    pub fn signal(&self, which: Signal) {
        self.child.id().into_iter().for_each(|pid| signal(pid, which));
    }

    /// Closes standard input, and waits for the end.
    pub async fn wait(&mut self) -> Output {
        self.wait_up_to(PATIENCE).await
    }

    /// The same, for what takes minutes when all is well.
    pub async fn wait_up_to(&mut self, limit: Duration) -> Output {
        use std::os::unix::process::ExitStatusExt;
        self.stdin = None;
        let status = within(limit, &format!("`{}` to end", self.title), self.child.wait()).await;
        let status = status.expect("an exit status");
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default());
        Output { code, stdout: self.read("stdout"), stderr: self.stderr() }
    }

    /// SIGTERM, and then waits for the end.
    pub async fn stop(&mut self) -> Output {
        self.signal(Signal::SIGTERM);
        self.wait().await
    }

    /// SIGKILL, and then waits for the end.
    pub async fn kill(&mut self) -> Output {
        self.signal(Signal::SIGKILL);
        self.wait().await
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.files.path().join(name)).unwrap_or_default()).into()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        block_until(|| self.has_ended());
        if std::thread::panicking() {
            eprintln!("---- {}", self.title);
            for text in [self.read("stdout"), self.stderr()] {
                let skipped = text.lines().count().saturating_sub(40);
                text.lines().skip(skipped).for_each(|line| eprintln!("{line:.400}"));
            }
        }
    }
}

impl Output {
    /// Asserts exit code 0.
    #[track_caller]
    pub fn ok(self) -> Self {
        // An error comes last.
        let end = self.stderr.ceil_char_boundary(self.stderr.len().saturating_sub(4000));
        assert_eq!(self.code, 0, "{:.2000}\n{}", self.stdout, &self.stderr[end..]);
        self
    }

    /// Asserts the exit code, and that standard error holds `cause`.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(cause),
            "expected exit {code} with {cause:?}, got exit {}:\n{:.4000}",
            self.code,
            self.stderr
        );
        self
    }

    /// Standard output, as one JSON value a line.
    #[track_caller]
    pub fn json(&self) -> Vec<Value> {
        json_lines(&self.stdout)
    }

    /// Standard output, which must be exactly one JSON value.
    #[track_caller]
    pub fn object(&self) -> Value {
        let [value] = self.json().try_into().expect("exactly one line of JSON");
        value
    }
}

/// Signals a process that this test or its stack started. One that is gone is no error.
pub fn signal(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

/// Whether the process exists and is not a zombie.
pub fn is_running(pid: u32) -> bool {
    match fs::read_to_string(format!("/proc/{pid}/stat")) {
        Ok(stat) => stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with('Z')),
        Err(_) => kill(Pid::from_raw(pid.cast_signed()), None).is_ok(),
    }
}

/// For `Drop`, which can neither await nor fail.
pub(crate) fn block_until(mut condition: impl FnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(10);
    while !condition() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
fn json_lines(text: &str) -> Vec<Value> {
    let parse =
        |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line:.400}"));
    text.lines().map(parse).collect()
}

/// A size in `/proc/PID/status`, such as `VmRSS`. 0 for a process that has ended.
pub fn megabytes(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).unwrap_or(0.0) * 1024.0 / 1e6
}
