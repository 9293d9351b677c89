//! A folder to work in, and the processes started there.

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, ChildStdout, Command, ExitStatus, Output, Stdio};

use serde_json::{Value, json};

pub const TOKEN: &str = "admin-token-admin-token-admin-token";

pub struct Desk {
    pub folder: tempfile::TempDir,
    pub variables: Vec<(&'static str, &'static str)>,
    pub http: reqwest::Client,
    simulator: Option<(Running, String)>,
}

pub struct Running {
    child: Child,
    stdout: BufReader<ChildStdout>,
    stderr: BufReader<ChildStderr>,
    log: String,
}

impl Desk {
    pub fn new() -> Self {
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        Self {
            folder: tempfile::tempdir().unwrap(),
            variables: Vec::new(),
            http,
            simulator: None,
        }
    }

    /// With `entitled.toml` made from what `simulate` prints.
    pub fn with_simulator() -> Self {
        Self::simulating(&[])
    }

    pub fn simulating(arguments: &[&str]) -> Self {
        let mut desk = Self::new();
        let mut simulator =
            desk.spawn(&[&["simulate", "--listen", "127.0.0.1:0"], arguments].concat());
        let printed = simulator.stdout_until("application_id =");
        let base = printed
            .split_whitespace()
            .find(|word| word.starts_with("http://"))
            .unwrap()
            .trim_end_matches('.');
        let rest = format!(
            "[server]\nlisten = '127.0.0.1:0'\ndrain_delay = '0s'\n[auth.services.a]\ntoken = '{TOKEN}'\nscopes = ['admin']"
        );
        std::fs::write(desk.path("entitled.toml"), printed.clone() + &rest).unwrap();
        desk.variables.push(("ENTITLED_CONFIG", "entitled.toml"));
        desk.simulator = Some((simulator, base.to_owned()));
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_entitled"));
        command
            .args(arguments)
            .current_dir(&self.folder)
            .stdin(Stdio::null());
        command
            .env_clear()
            .env("TMPDIR", self.folder.path())
            .envs(self.variables.iter().copied());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    pub fn spawn(&self, arguments: &[&str]) -> Running {
        let mut child = self
            .command(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let stderr = BufReader::new(child.stderr.take().unwrap());
        Running {
            child,
            stdout,
            stderr,
            log: String::new(),
        }
    }

    /// The service and its URL.
    pub fn serve(&self) -> (Running, String) {
        let mut server = self.spawn(&["serve"]);
        server.log = read_until(&mut server.stderr, "listening");
        let after_host = server.log.rsplit_once("127.0.0.1:").unwrap().1;
        let port: String = after_host
            .chars()
            .take_while(char::is_ascii_digit)
            .collect();
        (server, format!("http://127.0.0.1:{port}"))
    }

    pub fn simulator_url(&self, path: &str) -> String {
        format!("{}{path}", self.simulator.as_ref().unwrap().1)
    }

    fn control_url(&self, path: &str) -> String {
        self.simulator_url(&format!("/control/{path}"))
    }

    pub fn write(&self, name: &str, content: impl ToString) {
        std::fs::write(self.path(name), content.to_string()).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = self.folder.path().read_dir().unwrap();
        let mut names =
            Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }

    /// All that a command prints, which must succeed.
    pub fn succeeds(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", printed(&output));
        printed(&output)
    }

    pub fn fails(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(!output.status.success(), "{}", printed(&output));
        printed(&output)
    }

    pub async fn control(&self, path: &str, body: Value) -> String {
        let response = self
            .http
            .put(self.control_url(path))
            .json(&body)
            .send()
            .await
            .unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    pub async fn keys(&self, account: &str) -> Value {
        let request = self
            .http
            .post(self.control_url(&format!("accounts/{account}/keys")))
            .json(&json!({}));
        request.send().await.unwrap().json().await.unwrap()
    }
}

impl Running {
    pub fn stdout_until(&mut self, marker: &str) -> String {
        read_until(&mut self.stdout, marker)
    }

    /// Sends `signal`, and gives how the process ended and all that it logged.
    pub fn stop(&mut self, signal: &str) -> (ExitStatus, String) {
        Command::new("sh")
            .arg("-c")
            .arg(format!("kill -{signal} {}", self.child.id()))
            .status()
            .unwrap();
        self.stderr.read_to_string(&mut self.log).unwrap();
        (self.child.wait().unwrap(), self.log.clone())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

fn read_until(reader: &mut impl BufRead, marker: &str) -> String {
    let mut text = String::new();
    while !text.contains(marker) {
        assert_ne!(
            reader.read_line(&mut text).unwrap(),
            0,
            "it ended before {marker:?}: {text}"
        );
    }
    text
}

pub fn stdout(output: &Output) -> String {
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn printed(output: &Output) -> String {
    stdout(output) + &String::from_utf8_lossy(&output.stderr)
}

#[track_caller]
pub fn assert_has(text: &str, expected: &[&str]) {
    for part in expected {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
