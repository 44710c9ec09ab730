//! The command `check`.

use init_async::{Builder, Problem, Status, config::Sources};

use super::{inspect, report};

pub(super) async fn check(
    mut sources: Sources,
    app: impl FnOnce(Sources) -> Builder,
    without_secrets: bool,
) -> Result<String, String> {
    let mut unchecked = Vec::new();
    if without_secrets {
        let absent = sources.remove_absent_secrets();
        unchecked.extend(absent.iter().map(|name| format!("{name} is absent")));
    }
    let built = inspect(app(sources), |registry| {
        let all = registry.components().components;
        Ok(all
            .iter()
            .filter(|it| !matches!(it.status, Status::LeftOut(_)))
            .count())
    });
    let mut output = match built.await {
        Ok(count) => format!("The wiring is valid, with {count} component(s).\n"),
        Err(error) if !without_secrets || error.problems().is_empty() => return Err(report(error)),
        Err(error) => {
            let (unset, wrong): (Vec<_>, Vec<_>) = error
                .problems()
                .iter()
                .partition(|it| it.is_of_unset_value());
            if !wrong.is_empty() {
                let wrong: Vec<_> = wrong.iter().map(ToString::to_string).collect();
                return Err(wrong.join("\n\nerror: "));
            }
            unchecked.extend(unset.into_iter().map(headline));
            unchecked
                .push("warnings about the graph, which is complete only with those values".into());
            "The wiring is valid, as far as it could be checked.\n".into()
        }
    };
    if !unchecked.is_empty() {
        output += "Not checked:\n";
        output.extend(unchecked.iter().map(|line| format!("  {line}\n")));
    }
    Ok(output)
}

fn headline(problem: &Problem) -> String {
    problem.to_string().lines().take(1).collect()
}
