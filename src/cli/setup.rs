//! `stepgate init`, `check` and `cert`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::CommandError;
use crate::policy::Loader;
use crate::policy::lints::{self, Deployment};
use crate::providers::geoip::Atlas;
use crate::store::folder;

#[derive(clap::Args)]
pub(super) struct Init {
    /// The folder to write to
    #[arg(default_value = "policies")]
    dir: PathBuf,
    /// Write the ready-made policy for this app instead
    #[arg(long = "for", value_name = "APP", ignore_case = true)]
    app: Option<KnownApp>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KnownApp {
    Wordpress,
    Redmine,
    Phpmyadmin,
    Dokuwiki,
}

/// A policy and its cases, built into the binary.
struct Template {
    name: &'static str,
    policy: &'static str,
    cases: &'static str,
}

macro_rules! template {
    ($folder:literal, $name:literal) => {
        Template {
            name: $name,
            policy: include_str!(concat!("../../policies/", $folder, "/", $name, ".yaml")),
            cases: include_str!(concat!(
                "../../policies/",
                $folder,
                "/",
                $name,
                ".test.yaml"
            )),
        }
    };
}

impl Init {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let template = match self.app {
            None => template!("starter", "app"),
            Some(KnownApp::Wordpress) => template!("examples", "wordpress"),
            Some(KnownApp::Redmine) => template!("examples", "redmine"),
            Some(KnownApp::Phpmyadmin) => template!("examples", "phpmyadmin"),
            Some(KnownApp::Dokuwiki) => template!("examples", "dokuwiki"),
        };
        let path = self.dir.join(format!("{}.yaml", template.name));
        let cases = self.dir.join(format!("{}.test.yaml", template.name));
        // Half a pair would put a policy beside cases that were written for another.
        if let Some(taken) = [&path, &cases].into_iter().find(|file| file.exists()) {
            return Err(already_exists(taken));
        }
        create(&path, template.policy, &mut OpenOptions::new())?;
        create(&cases, template.cases, &mut OpenOptions::new())?;
        let dir = self.dir.display();
        Ok(writeln!(
            io::stdout(),
            "Wrote {} and {}. Edit them, then:\n\n  stepgate check {dir}\n  stepgate run {dir}",
            path.display(),
            cases.display()
        )?)
    }
}

#[derive(clap::Args)]
pub(super) struct Check {
    /// A policy file, or a folder of them
    #[arg(env = "STEPGATE_POLICY")]
    path: PathBuf,
    /// The place databases that `run` will have; repeatable
    #[arg(
        long,
        env = "STEPGATE_GEOIP",
        value_name = "FILE",
        value_delimiter = ','
    )]
    geoip: Vec<PathBuf>,
}

impl Check {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let (_, snapshot) = Loader::open(&self.path).map_err(CommandError::InvalidPolicy)?;
        let atlas =
            Atlas::open(&self.geoip).map_err(|error| CommandError::Failed(error.to_string()))?;
        for app in &snapshot.apps {
            let deployment = Deployment {
                blind_signals: atlas.blind_spots(&app.signals),
                has_trusted_proxy: true,
                has_mail: true,
            };
            for warning in lints::warnings(app, &deployment) {
                writeln!(io::stderr(), "warning: {}: {warning}", app.name)?;
            }
            let rules: usize = app.routes.iter().map(|route| route.rules.len()).sum();
            writeln!(
                io::stdout(),
                "{}: ok, version {}, routes: {}, rules: {rules}",
                app.name,
                app.version,
                app.routes.len()
            )?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Cert {
    /// The names and addresses that it covers
    #[arg(default_value = "localhost")]
    hosts: Vec<String>,
    /// The folder to write to
    #[arg(
        long,
        env = "STEPGATE_CERTS",
        value_name = "DIR",
        default_value = "certs"
    )]
    certs: PathBuf,
}

impl Cert {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let name = self.hosts.first().map(|host| {
            host.replace(
                |c: char| !c.is_ascii_alphanumeric() && c != '.' && c != '-',
                "_",
            )
        });
        let pair = rcgen::generate_simple_self_signed(self.hosts)
            .map_err(|error| CommandError::Failed(format!("cannot make a certificate: {error}")))?;
        let [key, cert] = ["key", "crt"].map(|end| {
            self.certs
                .join(format!("{}.{end}", name.as_deref().unwrap_or_default()))
        });
        create(
            &key,
            &pair.signing_key.serialize_pem(),
            &mut folder::private(),
        )?;
        create(&cert, &pair.cert.pem(), &mut OpenOptions::new())?;
        Ok(writeln!(
            io::stdout(),
            "Wrote {} and {}.",
            cert.display(),
            key.display()
        )?)
    }
}

/// Writes a new file, and never replaces one.
fn create(path: &Path, text: &str, options: &mut OpenOptions) -> Result<(), CommandError> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    let written = folder.and_then(|()| {
        options
            .write(true)
            .create_new(true)
            .open(path)?
            .write_all(text.as_bytes())
    });
    written.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => already_exists(path),
        _ => CommandError::Failed(format!("cannot write {}: {error}", path.display())),
    })
}

fn already_exists(path: &Path) -> CommandError {
    CommandError::Failed(format!(
        "{} already exists, and was left as it is",
        path.display()
    ))
}
