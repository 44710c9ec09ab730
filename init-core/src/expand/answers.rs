//! Parameters that a component answers itself.

use std::sync::Arc;

use super::Draft;
use crate::{Descriptor, EdgeKind, Names, Need, Problem, ProblemKind};

/// The needs that registered components must meet: the unanswered ones, and those of the answers.
pub(super) fn outward_needs(descriptor: &Descriptor) -> Vec<&Need> {
    let mut needs = Vec::new();
    let mut stack = vec![descriptor];
    while let Some(it) = stack.pop() {
        let answers = &it.rare().answers;
        let is_answered = |need: &Need| {
            need.edge != EdgeKind::After && answers.iter().any(|(at, _)| *at == need.parameter())
        };
        needs.extend(it.needs.iter().filter(|need| !is_answered(need)));
        stack.extend(answers.iter().map(|(_, answer)| answer));
    }
    needs
}

/// Adds each answer as a hidden component, and pins its parameter to it.
pub(super) fn attach(draft: &mut Draft<'_>) -> bool {
    let before = draft.components.len();
    let mut next = 0;
    // Answers join the end of the list, where their own answers are seen to in turn.
    while let Some(owner) = draft.components.get_mut(next) {
        next += 1;
        if owner.rare().answers.is_empty() {
            continue;
        }
        let owner = Arc::make_mut(owner);
        let mut added = Vec::new();
        for (position, mut answer) in std::mem::take(&mut owner.rare_mut().answers) {
            answer.name = format!("{}({position})", owner.name.as_str()).into();
            answer.hidden = true;
            if let Some(driver) = &owner.rare().driver {
                answer.rare_mut().driver = Some(driver.clone());
                answer.rare_mut().first_driver = Some(owner.family().clone());
                answer.rare_mut().key = Some(owner.key().clone());
            }
            let mut fits = false;
            for need in owner.needs_of(position) {
                let Some(ty) = need.ty else { continue };
                if answer.provides(ty) {
                    need.pin_to(&answer.name);
                    fits = true;
                }
            }
            if !fits {
                let given = answer
                    .types
                    .first()
                    .map_or("nothing".into(), |ty| format!("`{ty}`"));
                let asked = Names::of(owner.needs_of(position).filter_map(|need| need.ty), " and ");
                let asked = asked.or("no component");
                let title = format!(
                    "the answer to parameter {position} of `{}` is {given}, but it asks for {asked}",
                    owner.name
                );
                let problem = Problem::new(ProblemKind::Unmatched, title).with_component(owner);
                draft.problems.push(
                    problem
                        .with_help("parameters count from 0; an `Arc<T>` is answered with a `T`"),
                );
            }
            added.push(Arc::new(answer));
        }
        draft.components.append(&mut added);
    }
    draft.components.len() > before
}
