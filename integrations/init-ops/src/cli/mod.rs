//! Subcommands and options that a program flattens into its own clap parser.
//!
//! ```no_run
//! use std::process::ExitCode;
//!
//! use clap::Parser;
//! use init_async::{BoxError, Builder, Registry, config::Sources};
//! use init_ops::cli::{Command, Overrides};
//!
//! #[derive(Parser)]
//! struct Arguments {
//!     #[command(flatten)]
//!     overrides: Overrides,
//!     #[command(subcommand)]
//!     command: Option<Command>,
//! }
//!
//! fn app(sources: Sources) -> Builder {
//!     Registry::builder().config(sources)
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<ExitCode, BoxError> {
//!     let arguments = Arguments::parse();
//!     let sources = arguments.overrides.over(Sources::new().file("app.toml").env("APP"));
//!     if let Some(command) = arguments.command {
//!         return Ok(command.execute(sources, app).await);
//!     }
//!     app(sources).build()?.run().await?;
//!     Ok(ExitCode::SUCCESS)
//! }
//! ```
//!
//! A program with subcommands of its own adds a variant `#[command(flatten)] Ops(Command)` to their enum.

mod check;
mod config;
mod overrides;
mod run;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use init_async::{Builder, Error, Format, Registry, config::Sources};
pub use overrides::Overrides;

// clap would show a doc comment as the description of the program that flattens this.
#[cfg_attr(doc, doc = "The subcommands. Only `run` calls any provider.")]
#[allow(missing_docs)]
#[derive(Clone, Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// Validate the wiring and the configuration, and exit
    #[non_exhaustive]
    Check {
        /// List absent values, folders and .env files as unchecked, instead of failing
        #[arg(long)]
        without_secrets: bool,
    },
    /// Print the dependency graph
    #[non_exhaustive]
    Graph {
        /// The notation
        #[arg(long, value_enum, default_value_t = Notation::Dot)]
        format: Notation,
    },
    /// List the components
    Components,
    /// Show what a component needs, and who needs it
    #[non_exhaustive]
    Explain {
        /// Its name, as `components` lists it
        name: String,
    },
    /// List the configuration's keys, each with the source that won
    #[non_exhaustive]
    Config {
        /// Print the values too, secrets included
        #[arg(long)]
        show_values: bool,
    },
    /// Start only the named components, what they need and the telemetry, and stop again
    #[non_exhaustive]
    Run {
        /// A name or a tag, such as that of a migration
        #[arg(required = true, value_name = "ROOT")]
        roots: Vec<String>,
    },
}

/// What `graph --format` takes.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
#[non_exhaustive]
pub enum Notation {
    /// Graphviz
    Dot,
    /// A Mermaid flowchart
    Mermaid,
    /// JSON
    Json,
}

impl Command {
    /// Carries the command out on the registry that `app` makes of `sources`.
    ///
    /// The result goes to standard output and the code is 0, also if the reader closes the pipe. A failure goes
    /// to standard error, and the code is 1. A program without configuration passes `Sources::new()`.
    pub async fn execute(self, sources: Sources, app: impl FnOnce(Sources) -> Builder) -> ExitCode {
        let failure = match self.output(sources, app).await.map(|text| print(&text)) {
            Ok(Err(error)) if error.kind() != io::ErrorKind::BrokenPipe => {
                format!("cannot write to standard output: {error}")
            }
            Ok(_) => return ExitCode::SUCCESS,
            Err(failure) => failure,
        };
        // There is nowhere left to report a failure of this.
        let _ = writeln!(io::stderr(), "error: {failure}");
        ExitCode::FAILURE
    }

    async fn output(
        self,
        sources: Sources,
        app: impl FnOnce(Sources) -> Builder,
    ) -> Result<String, String> {
        match self {
            Self::Check { without_secrets } => check::check(sources, app, without_secrets).await,
            Self::Graph { format } => {
                let format = match format {
                    Notation::Dot => Format::Dot,
                    Notation::Mermaid => Format::Mermaid,
                    Notation::Json => Format::Json,
                };
                inspect(app(sources), |it| Ok(it.export(format)))
                    .await
                    .map_err(report)
            }
            Self::Components => inspect(app(sources), |it| Ok(it.components().to_string()))
                .await
                .map_err(report),
            Self::Explain { name } => {
                inspect(app(sources), |it| Ok(it.explain(&name)?.to_string()))
                    .await
                    .map_err(report)
            }
            Self::Config { show_values } => config::list(&sources, show_values).map_err(report),
            Self::Run { roots } => run::run(app(sources), roots)
                .await
                .map(|()| String::new())
                .map_err(report),
        }
    }
}

/// Looks at a registry that is built and never started. The warnings of the build go to standard error.
async fn inspect<T>(
    builder: Builder,
    look: impl FnOnce(&Registry) -> Result<T, Error>,
) -> Result<T, Error> {
    // The program may have no subscriber at this point, or one that would write into the command's output.
    let warnings = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(io::stderr)
        .with_ansi(false)
        .with_target(false)
        .without_time()
        .log_internal_errors(false)
        .finish();
    let registry = tracing::subscriber::with_default(warnings, || builder.build())?;
    let seen = look(&registry);
    registry.shutdown().await?;
    seen
}

/// The error with its causes and its fix.
fn report(error: Error) -> String {
    format!("{error:?}")
}

fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}
