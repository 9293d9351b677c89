//! Layering: built-in defaults, then the settings file, then the environment.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use config::{Config, ConfigError, Environment, File, FileFormat, Source, Value, ValueKind};
use serde::de::DeserializeOwned;

use super::platform::Platform;
use super::{Local, Settings, SettingsError};
use crate::text;

const DEFAULTS: &str = include_str!("../../config/default.toml");

/// The settings whose value can be read from a file, by setting `NAME_file` instead.
const SECRETS: [&str; 9] = [
    "header",
    "headers",
    "client_secret",
    "secondary_client_secret",
    "token",
    "hs256_secret",
    "url",
    "encryption_keys",
    "secrets",
];

const BACKSLASH: &str = "in double quotes a backslash starts an escape; write a Windows path in single quotes, \
                         as in 'C:\\entitled\\data'";

impl Settings {
    /// Loads the defaults, then `file`, then this process's environment.
    pub fn load(file: Option<&Path>) -> Result<Self, SettingsError> {
        let mut layers = outer_layers(file)?;
        if layers
            .iter()
            .any(|layer| layer.get_table("microsoft.managed_identity").is_ok())
        {
            layers.insert(0, identity_layer()?);
        }
        if !layers.iter().any(names_a_credential) {
            layers.insert(0, federated_token_layer()?);
        }
        let mut settings = Self::from_layers(layers, &Platform::of_this_process())?;
        settings.server.settings_folder = real_folder_of(file);
        Ok(settings)
    }

    /// Loads the defaults and then each of `documents` in turn, without the environment.
    pub fn from_toml(documents: &[&str]) -> Result<Self, SettingsError> {
        let layers = documents
            .iter()
            .map(|document| toml_layer(document, Path::new("(built in)")));
        Self::from_layers(layers.collect::<Result<_, _>>()?, &Platform::default())
    }

    fn from_layers(layers: Vec<Config>, platform: &Platform) -> Result<Self, SettingsError> {
        let (mut settings, has_own_url): (Self, _) = merge(layers, platform)?;
        settings.database.is_the_platforms = settings.database.url.is_some() && !has_own_url;
        settings.validate()?;
        Ok(settings)
    }
}

impl Local {
    pub fn load(file: Option<&Path>) -> Result<Self, SettingsError> {
        let mut layers = outer_layers(file)?;
        for layer in &mut layers {
            // Keep only these two tables, so that the other tables' secret files need not be readable.
            if let ValueKind::Table(tables) = &mut layer.cache.kind {
                tables.retain(|name, _| name == "server" || name == "database");
            }
        }
        let (mut settings, _): (Self, _) = merge(layers, &Platform::of_this_process())?;
        settings.server.settings_folder = real_folder_of(file);
        Ok(settings)
    }
}

fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

/// The settings file's folder. A symbolic link is followed, so that it leads to the same data as the file itself.
fn real_folder_of(file: Option<&Path>) -> PathBuf {
    let link = file.filter(|it| it.is_symlink());
    let target = link.and_then(|it| it.canonicalize().ok());
    let file = target.as_deref().or(file);
    file.map(folder_of).map(PathBuf::from).unwrap_or_default()
}

/// The layers that the user provides: the settings file, then the environment.
fn outer_layers(file: Option<&Path>) -> Result<Vec<Config>, SettingsError> {
    let mut layers = Vec::new();
    if let Some(path) = file {
        let document =
            text::read_file(path).map_err(|error| SettingsError::in_file(path, error))?;
        let mut layer = toml_layer(&document, path)?;
        find_files_in(&[folder_of(path), &real_folder_of(file)], &mut layer.cache);
        layers.push(layer);
    }
    let as_text = |written: OsString| written.to_string_lossy().into_owned();
    let variables = std::env::vars_os().map(|(name, value)| (as_text(name), as_text(value)));
    layers.push(environment_layer(variables)?);
    Ok(layers)
}

/// The managed identity's endpoint and header, from the variables that App Service and Container Apps set.
fn identity_layer() -> Result<Config, SettingsError> {
    let variables = ["ENDPOINT", "HEADER"].into_iter().filter_map(|name| {
        let value = std::env::var(format!("IDENTITY_{name}")).ok()?;
        Some((
            format!("ENTITLED_MICROSOFT__MANAGED_IDENTITY__{name}"),
            value,
        ))
    });
    environment_layer(variables)
}

fn names_a_credential(layer: &Config) -> bool {
    let kinds = [
        "client_secret",
        "client_certificate",
        "federated_token",
        "managed_identity",
    ];
    let names = layer.get_table("microsoft").unwrap_or_default().into_keys();
    names
        .into_iter()
        .any(|name| kinds.iter().any(|kind| name.starts_with(kind)))
}

/// The federated token's path, from the variable that AKS sets. The path has moved between AKS releases.
fn federated_token_layer() -> Result<Config, SettingsError> {
    let path = std::env::var("AZURE_FEDERATED_TOKEN_FILE").ok();
    let name = "ENTITLED_MICROSOFT__FEDERATED_TOKEN_FILE";
    environment_layer(path.map(|path| (name.to_owned(), path)).into_iter())
}

/// Resolves each `NAME_file` path against the first of `folders` that has the file, so that the working folder cannot
/// change which secret is read.
fn find_files_in(folders: &[&Path], value: &mut Value) {
    let ValueKind::Table(table) = &mut value.kind else {
        return;
    };
    for (name, child) in table {
        match &mut child.kind {
            ValueKind::String(path) if name.ends_with("_file") => {
                let mut places = folders.iter().map(|folder| folder.join(&path));
                if let Some(beside) = places.find(|it| it.exists()) {
                    *path = beside.to_string_lossy().into_owned();
                }
            }
            _ => find_files_in(folders, child),
        }
    }
}

/// Merges the defaults, `layers` and the platform's settings. Also returns whether `layers` set `database.url`.
fn merge<T: DeserializeOwned>(
    mut layers: Vec<Config>,
    platform: &Platform,
) -> Result<(T, bool), SettingsError> {
    let combine = |layers: &[Config]| {
        let sources = layers.iter().cloned();
        let built = sources
            .fold(Config::builder(), |all, it| all.add_source(it))
            .build();
        built.map_err(|error| SettingsError::invalid("(any)", expectation(error)))
    };
    for layer in &mut layers {
        read_secret_files(&mut layer.cache, "")?;
    }
    let own = combine(&layers)?;
    let has_own_url = own.get_string("database.url").is_ok();
    let defaults = toml_layer(DEFAULTS, Path::new("(built in)"))?;
    let from_platform = environment_layer(platform.settings(&own, &defaults)?.into_iter())?;
    Ok((
        deserialize(combine(&[defaults, own, from_platform])?)?,
        has_own_url,
    ))
}

fn deserialize<T: DeserializeOwned>(merged: Config) -> Result<T, SettingsError> {
    serde_path_to_error::deserialize(merged).map_err(|error| {
        let table = error.path().to_string();
        let expected = expectation(error.into_inner());
        match expected.strip_prefix("missing ") {
            Some("endpoint") => SettingsError::invalid(
                format!("{table}.endpoint"),
                "is required, since the platform has set no IDENTITY_ENDPOINT",
            ),
            Some(field) => {
                let name = format!("{table}.{field}");
                let variable = name.to_uppercase().replace('.', "__");
                SettingsError::invalid(
                    name,
                    format!("is required; set it in the --config file or as ENTITLED_{variable}"),
                )
            }
            None => SettingsError::invalid(table, expected),
        }
    })
}

/// What was expected, without the value that was found, which may be a secret.
fn expectation(error: ConfigError) -> String {
    match error {
        ConfigError::At { error, .. } => expectation(*error),
        ConfigError::Type { expected, .. } => format!("expected {expected}"),
        ConfigError::NotFound(name) => {
            format!("missing {}", name.rsplit('.').next().unwrap_or_default())
        }
        other => other
            .to_string()
            .replace("unknown field", "unknown setting"),
    }
}

fn toml_layer(document: &str, path: &Path) -> Result<Config, SettingsError> {
    let document = document.replace("\r\n", "\n").replace('\r', "\n");
    let layer = layer(File::from_str(&document, FileFormat::Toml))
        .map_err(|error| SettingsError::in_file(path, syntax_error(&error)))?;
    refuse_escapes_in_paths(&layer.cache, "")?;
    Ok(layer)
}

fn syntax_error(error: &ConfigError) -> String {
    // The parser quotes the faulty line behind a `|` gutter, and the line may hold a secret.
    let message = error.to_string();
    let is_quote = |line: &&str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit())
            .starts_with('|')
    };
    let (quoted, mut lines): (Vec<_>, Vec<_>) = message
        .lines()
        .filter(|line| !line.is_empty())
        .partition(is_quote);
    if quoted
        .iter()
        .any(|line| line.contains('"') && line.contains('\\'))
    {
        // Keep only the line that gives the position. The parser's own advice is about escapes, and not paths.
        lines.truncate(1);
        lines.push(BACKSLASH);
    }
    lines.join(": ")
}

/// Refuses a path with a control character. `"C:\temp"` is valid TOML, but its `\t` is a tab.
fn refuse_escapes_in_paths(value: &Value, name: &str) -> Result<(), SettingsError> {
    let is_path = ["_file", "_dir", "database.url"]
        .iter()
        .any(|end| name.ends_with(end));
    match &value.kind {
        ValueKind::String(path) if is_path && path.trim_end().contains(char::is_control) => Err(
            SettingsError::invalid(name.trim_start_matches('.'), BACKSLASH),
        ),
        ValueKind::Table(table) => table
            .iter()
            .try_for_each(|(key, child)| refuse_escapes_in_paths(child, &format!("{name}.{key}"))),
        _ => Ok(()),
    }
}

fn environment_layer(
    variables: impl Iterator<Item = (String, String)>,
) -> Result<Config, SettingsError> {
    let mut settings = config::Map::new();
    for (variable, value) in variables {
        let Some(name) = variable.strip_prefix("ENTITLED_") else {
            continue;
        };
        if name.contains("__") {
            settings.insert(name.to_owned(), text::unquote(&value).to_owned());
        } else if let Some((table, rest)) = name.split_once('_')
            // Other names are not ours: Kubernetes sets ENTITLED_PORT and more for a Service called "entitled".
            && DEFAULTS.contains(&format!("\n[{}", table.to_lowercase()))
        {
            let expected =
                format!("expected two underscores after the table, as in ENTITLED_{table}__{rest}");
            return Err(SettingsError::invalid(&variable, expected));
        }
    }
    layer(
        Environment::default()
            .separator("__")
            .source(Some(settings)),
    )
    .map_err(|error| SettingsError::invalid("in the environment", expectation(error)))
}

fn layer(source: impl Source + Send + Sync + 'static) -> Result<Config, ConfigError> {
    Config::builder().add_source(source).build()
}

/// Replaces each `NAME_file` with `NAME`, so that a later layer overrides either form.
fn read_secret_files(value: &mut Value, prefix: &str) -> Result<(), SettingsError> {
    let ValueKind::Table(table) = &mut value.kind else {
        return Ok(());
    };
    for (name, child) in table.iter_mut() {
        read_secret_files(child, &format!("{prefix}{name}."))?;
    }
    for secret in SECRETS {
        let setting = format!("{secret}_file");
        let Some(Value {
            kind: ValueKind::String(path),
            ..
        }) = table.get(&setting).cloned()
        else {
            continue;
        };
        let invalid = |expected| SettingsError::invalid(format!("{prefix}{setting}"), expected);
        let content = text::read_file(Path::new(&path))
            .map_err(|error| invalid(format!("cannot read {path}: {error}")))?;
        let content = text::unquote(&content);
        if table.insert(secret.to_owned(), content.into()).is_some() {
            return Err(invalid(format!(
                "expected either this or {secret}, not both"
            )));
        }
        table.remove(&setting);
    }
    Ok(())
}
