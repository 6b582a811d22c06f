//! The arguments of the commands on directories and links, and of `query`.

use std::ffi::OsString;

use atoll_client::{Condition, DefaultExpiry};
use clap::{ArgGroup, Args};

#[derive(Args)]
pub(crate) struct Mkdir {
    /// A path such as `photos/2024`
    #[arg(required = true, value_name = "DIRECTORY")]
    pub(crate) directories: Vec<OsString>,
    /// Imply the directories above it that are missing, and succeed if it exists
    #[arg(short, long)]
    pub(crate) parents: bool,
}

#[derive(Args)]
pub(crate) struct Rmdir {
    /// An empty directory, or a link to a directory
    #[arg(required = true, value_name = "DIRECTORY")]
    pub(crate) directories: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct Mv {
    /// The old name
    pub(crate) from: OsString,
    /// The new name. A directory's must be missing or empty. An object moves into a directory
    /// that exists, or that ends with `/`
    pub(crate) to: OsString,
    /// Replace an object that has the new name
    #[arg(short, long)]
    pub(crate) force: bool,
}

#[derive(Args)]
pub(crate) struct Ln {
    /// Where the link leads, from the top level. It need not exist
    pub(crate) target: OsString,
    /// The link's own name
    pub(crate) name: OsString,
    /// Take TARGET from the link's directory, as one that starts with `./` or `../` always is
    #[arg(long)]
    pub(crate) relative: bool,
    /// Replace a link that is there, at one instant
    #[arg(short, long)]
    pub(crate) force: bool,
    /// Every link is symbolic
    #[arg(short, long, hide = true)]
    symbolic: bool,
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct Attr {
    /// A path such as `photos/2024`, or '' for the whole store
    pub(crate) directory: OsString,
    /// Refuse writes, through every interface
    #[arg(long, group = "change", conflicts_with = "writable")]
    pub(crate) read_only: bool,
    /// Take writes again, unless a directory above is read-only
    #[arg(long, group = "change")]
    pub(crate) writable: bool,
    /// The expiry of objects that are written without one: a duration such as 7d, `never`, or
    /// `inherit`
    #[arg(long, group = "change", value_name = "DURATION", value_parser = default_expiry)]
    pub(crate) ttl: Option<DefaultExpiry>,
}

#[derive(Args)]
pub(crate) struct Query {
    /// The directory to search, with those below it
    pub(crate) directory: OsString,
    /// Such as "city = Lyon and (age >= 18 or name ^= 'de la')". `^=` asks for a prefix
    /// [default: every object]
    pub(crate) condition: Option<Condition>,
    /// Leave out the directories below it
    #[arg(long)]
    pub(crate) shallow: bool,
    /// Order by this attribute [default: by key]
    #[arg(long, value_name = "ATTRIBUTE")]
    pub(crate) order_by: Option<String>,
    /// Put the highest first
    #[arg(long, visible_alias = "desc")]
    pub(crate) descending: bool,
    /// Print at most this many. If there may be more, standard error says how to go on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) limit: Option<u32>,
    /// Go on where a query with --limit has stopped
    #[arg(long, value_name = "TOKEN", value_parser = token)]
    pub(crate) after: Option<atoll_client::Bytes>,
    /// Print these attributes, or with `*` all
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = name)]
    pub(crate) select: Vec<String>,
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
}

fn name(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|name| !name.is_empty()).ok_or("a name is missing")
}

fn default_expiry(text: &str) -> Result<DefaultExpiry, String> {
    match text {
        "never" => Ok(DefaultExpiry::Never),
        "inherit" => Ok(DefaultExpiry::Inherited),
        _ => super::values::duration(text)
            .map(DefaultExpiry::After)
            .map_err(|how| how + ", or never, or inherit"),
    }
}

fn token(text: &str) -> Result<atoll_client::Bytes, &'static str> {
    hex::decode(text).map(Into::into).or(Err("give the token that the query before has printed"))
}
