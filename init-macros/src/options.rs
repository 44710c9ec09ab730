//! What goes between the parentheses of `#[component(..)]`.

use syn::{
    Attribute, Error, Expr, Ident, Meta, Path, Result, Token, Type, bracketed, parenthesized,
    parse::{Parse, ParseStream},
    token,
};

const KINDS: [&str; 9] = [
    "singleton",
    "eager",
    "service",
    "request",
    "action",
    "decorator",
    "per_injection_point",
    "consumer",
    "scheduled",
];
const FLAGS: [&str; 10] = [
    "primary",
    "fallback",
    "when_available",
    "critical",
    "exclusive",
    "on_open",
    "rerun",
    "on_one_replica",
    "warm_up",
    "outermost",
];
const VALUED: [&str; 17] = [
    "name",
    "tags",
    "provides",
    "after",
    "dispose",
    "driven_by",
    "wrapping",
    "per",
    "retry",
    "every",
    "cron",
    "rebuilding_task",
    "backing_task",
    "before",
    "enabled_by",
    "activation_timeout",
    "dispose_timeout",
];

#[derive(Default)]
pub(crate) struct Options {
    /// Every option given, as the user wrote it.
    pub(crate) keys: Vec<Ident>,
    pub(crate) name: Option<Expr>,
    pub(crate) tags: Vec<Expr>,
    pub(crate) provides: Vec<Type>,
    pub(crate) after: Vec<Expr>,
    /// The options that are calls of the method of their name, each with its argument.
    pub(crate) calls: Vec<(Ident, Expr)>,
    pub(crate) dispose: Option<Path>,
    pub(crate) driven_by: Option<Type>,
    pub(crate) wrapping: Option<Expr>,
    pub(crate) per: Option<Type>,
    pub(crate) retry: Option<Expr>,
    pub(crate) tasks: Vec<Task>,
    pub(crate) worker: Option<Worker>,
    /// It is an action that never runs, and stands for what a handler injects.
    pub(crate) is_handler: bool,
}

/// What `consumer` or `scheduled` was given.
pub(crate) enum Worker {
    Consumer { source: Box<Expr>, jobs: Box<Expr> },
    Scheduled(Box<Expr>),
}

/// Reads the tuple after `key =`, whose entries `shape` names.
fn tuple(key: &Ident, shape: &[&str], input: ParseStream<'_>) -> Result<Vec<Expr>> {
    let expected = || {
        Error::new(
            key.span(),
            format!("expected `{key} = ({})`", shape.join(", ")),
        )
    };
    if !input.peek(token::Paren) {
        return Err(expected());
    }
    let inside;
    parenthesized!(inside in input);
    let entries = Vec::from_iter(inside.parse_terminated(Expr::parse, Token![,])?);
    if entries.len() != shape.len() {
        return Err(expected());
    }
    Ok(entries)
}

/// `every`, `cron`, `rebuilding_task` or `backing_task`, with its settings and its function.
pub(crate) struct Task {
    pub(crate) kind: Ident,
    pub(crate) settings: Vec<Expr>,
    pub(crate) function: Expr,
}

impl Task {
    /// `shape` names the entries of the tuple.
    fn parse(kind: &Ident, shape: &[&str], input: ParseStream<'_>) -> Result<Self> {
        let mut settings = tuple(kind, shape, input)?;
        let function = settings.remove(shape.len() - 1);
        Ok(Self {
            kind: kind.clone(),
            settings,
            function,
        })
    }
}

impl Options {
    pub(crate) fn of(attribute: &Attribute) -> Result<Self> {
        if matches!(attribute.meta, Meta::Path(_)) {
            Ok(Self::default())
        } else {
            attribute.parse_args()
        }
    }

    pub(crate) fn key(&self, name: &str) -> Option<&Ident> {
        self.keys.iter().find(|key| *key == name)
    }

    /// The name of the `Component` constructor to call, if one was given.
    pub(crate) fn kind(&self) -> Option<&Ident> {
        self.keys
            .iter()
            .find(|key| KINDS.iter().any(|kind| key == kind))
    }

    /// The kind, if it is one whose function is only run and provides nothing, with how a message speaks of it.
    pub(crate) fn only_runs(&self) -> Option<(&Ident, &'static str)> {
        let kind = self.kind()?;
        match &*kind.to_string() {
            "action" => Some((kind, "an action")),
            "consumer" => Some((kind, "a consumer")),
            "scheduled" => Some((kind, "a scheduled job")),
            _ => None,
        }
    }

    /// The names of the `Component` methods that take no argument.
    pub(crate) fn flags(&self) -> impl Iterator<Item = &Ident> {
        self.keys
            .iter()
            .filter(|key| FLAGS.iter().any(|flag| key == flag))
    }

    fn add(&mut self, key: Ident, input: ParseStream<'_>) -> Result<()> {
        let text = key.to_string();
        if self.keys.contains(&key) {
            return Err(Error::new(key.span(), format!("`{key}` is given twice")));
        }
        if let Some(first) = self.kind().filter(|_| KINDS.contains(&&*text)) {
            return Err(Error::new(
                key.span(),
                format!("a component cannot be both `{first}` and `{key}`"),
            ));
        }
        if VALUED.contains(&&*text) || text == "consumer" || text == "scheduled" {
            input.parse::<Token![=]>().map_err(|_| {
                Error::new(key.span(), format!("`{key}` needs a value: `{key} = ..`"))
            })?;
        }
        match &*text {
            "name" => self.name = Some(input.parse()?),
            "tags" => self.tags = one_or_list(input)?,
            "provides" => self.provides = one_or_list(input)?,
            "after" => self.after = one_or_list(input)?,
            "before" | "enabled_by" => {
                let arguments = one_or_list(input)?.into_iter();
                self.calls.extend(arguments.map(|it| (key.clone(), it)));
            }
            "activation_timeout" | "dispose_timeout" => {
                self.calls.push((key.clone(), input.parse()?))
            }
            "dispose" => self.dispose = Some(input.parse()?),
            "driven_by" => self.driven_by = Some(input.parse()?),
            "wrapping" => self.wrapping = Some(input.parse()?),
            "per" => self.per = Some(input.parse()?),
            "retry" => self.retry = Some(input.parse()?),
            "every" => self
                .tasks
                .push(Task::parse(&key, &["period", "function"], input)?),
            "cron" => self.tasks.push(Task::parse(
                &key,
                &["expression", "zone", "function"],
                input,
            )?),
            "rebuilding_task" => {
                self.tasks
                    .push(Task::parse(&key, &["restart", "function"], input)?)
            }
            "backing_task" => self.tasks.push(Task {
                kind: key.clone(),
                settings: Vec::new(),
                function: input.parse()?,
            }),
            "consumer" => {
                let mut entries = tuple(&key, &["source", "jobs"], input)?;
                self.worker = Some(Worker::Consumer {
                    source: Box::new(entries.remove(0)),
                    jobs: Box::new(entries.remove(0)),
                });
            }
            "scheduled" => self.worker = Some(Worker::Scheduled(input.parse()?)),
            other if KINDS.contains(&other) || FLAGS.contains(&other) => {
                if input.peek(Token![=]) {
                    let message =
                        format!("`{key}` takes no value: write it alone, or leave it out");
                    return Err(Error::new(key.span(), message));
                }
            }
            _ => return Err(unknown(&key, &[&KINDS, &FLAGS, &VALUED])),
        }
        self.keys.push(key);
        Ok(())
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut options = Self::default();
        each_key(input, |key, input| options.add(key, input))?;
        if let (Some(key), None) = (options.key("wrapping"), options.key("decorator")) {
            return Err(Error::new(
                key.span(),
                "`wrapping` limits a decorator: add `decorator`",
            ));
        }
        let of_a_value = options
            .key("provides")
            .or(options.key("dispose"))
            .or(options.tasks.first().map(|task| &task.kind));
        if let (Some((_, what)), Some(key)) = (options.only_runs(), of_a_value) {
            return Err(Error::new(
                key.span(),
                format!("{what} provides nothing, so it cannot have `{key}`"),
            ));
        }
        Ok(options)
    }
}

/// Reads a comma-separated list whose entries begin with a word.
pub(crate) fn each_key(
    input: ParseStream<'_>,
    mut entry: impl FnMut(Ident, ParseStream<'_>) -> Result<()>,
) -> Result<()> {
    while !input.is_empty() {
        entry(input.parse()?, input)?;
        if !input.is_empty() {
            input.parse::<Token![,]>()?;
        }
    }
    Ok(())
}

pub(crate) fn one_or_list<T: Parse>(input: ParseStream<'_>) -> Result<Vec<T>> {
    if !input.peek(token::Bracket) {
        return Ok(vec![input.parse()?]);
    }
    let list;
    bracketed!(list in input);
    let mut entries = Vec::new();
    while !list.is_empty() {
        entries.push(list.parse()?);
        if !list.is_empty() {
            list.parse::<Token![,]>()?;
        }
    }
    Ok(entries)
}

pub(crate) fn unknown(key: &Ident, known: &[&[&str]]) -> Error {
    let mut message = format!("unknown option `{key}`; the options are");
    let mut joint = "";
    for &group in known {
        for option in group {
            message += &format!("{joint} `{option}`");
            joint = ",";
        }
    }
    Error::new(key.span(), message)
}

/// Removes the attributes called `name`.
pub(crate) fn take_attributes(attributes: &mut Vec<Attribute>, name: &str) -> Vec<Attribute> {
    let mut taken = Vec::new();
    for attribute in std::mem::take(attributes) {
        let is_named = attribute
            .path()
            .segments
            .last()
            .is_some_and(|last| last.ident == name);
        if is_named {
            taken.push(attribute)
        } else {
            attributes.push(attribute)
        }
    }
    taken
}
