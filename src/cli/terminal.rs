//! Printing, asking, and the signals that stop a command.

use std::io::{self, IsTerminal, Write};

/// The name of curl in printed commands. In Windows PowerShell, plain `curl` is a different command.
pub const CURL: &str = if cfg!(windows) { "curl.exe" } else { "curl" };

/// The command that runs this program from the current folder, in any shell.
pub fn program() -> &'static str {
    let folder = std::env::current_exe()
        .ok()
        .and_then(|file| file.parent()?.canonicalize().ok());
    let here = std::env::current_dir()
        .and_then(|here| here.canonicalize())
        .ok();
    if folder.is_some() && folder == here {
        "./entitled"
    } else {
        "entitled"
    }
}

/// Quotes an argument so that sh and PowerShell read it alike. In single quotes, neither expands anything.
pub fn quoted(argument: &str) -> String {
    if argument.contains('\'') {
        format!("\"{argument}\"")
    } else {
        format!("'{argument}'")
    }
}

pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks a question on the terminal. Returns `None` if the answer is empty, or there is no terminal.
pub fn ask(question: &str) -> io::Result<Option<String>> {
    ask_with(question, || {
        io::stdin().lines().next().unwrap_or(Ok(String::new()))
    })
}

/// As [`ask`], but what is typed is not shown.
pub fn ask_secret(question: &str) -> io::Result<Option<String>> {
    ask_with(question, || console::Term::stderr().read_secure_line())
}

fn ask_with(
    question: &str,
    read: impl FnOnce() -> io::Result<String>,
) -> io::Result<Option<String>> {
    if !is_interactive() {
        return Ok(None);
    }
    write!(io::stderr(), "{question}: ")?;
    let answer = read()?;
    let answer = crate::text::trim(&answer);
    Ok((!answer.is_empty()).then(|| answer.to_owned()))
}

/// `println!`, without the panic when the reader has gone, as with `| head`.
pub fn say(line: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}").or_else(|error| {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Ok(())
        } else {
            Err(error)
        }
    })
}

/// Resolves on SIGTERM or Ctrl-C. It listens from this call on, so call it before saying "ready".
#[cfg(unix)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Resolves on Ctrl-C, on Ctrl-Break, or when the window closes or Windows shuts down.
#[cfg(windows)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    let mut interrupt = ctrl_c()?;
    let mut pause = ctrl_break()?;
    let mut close = ctrl_close()?;
    let mut shutdown = ctrl_shutdown()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = pause.recv() => {}
            _ = close.recv() => {}
            _ = shutdown.recv() => {}
        }
    })
}
