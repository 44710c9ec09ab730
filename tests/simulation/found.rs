//! Scenarios that seeds have found, written out so that no edit of the generator can void them.
//!
//! Each passes the checker, and also asserts that it has reached the situation that it is named for.

use init_async::ErrorKind;

use crate::{check::check, event::*, run, scenario::*, show};

fn play(nodes: Vec<Node>, callers: Vec<Vec<Step>>) -> Vec<Event> {
    let is_change = |step: &Step| matches!(step, Step::Change(..));
    judged(Scenario {
        registration: (0..nodes.len()).collect(),
        changes: callers.iter().flatten().any(is_change),
        cap: KEYS,
        main: vec![Step::Pause(1000)],
        nodes,
        callers,
        ..Scenario::default()
    })
}

fn judged(scenario: Scenario) -> Vec<Event> {
    let events = run::paused(&scenario);
    show(&scenario, &events);
    assert_eq!(check(&scenario, &events), Ok(()));
    events
}

/// A node that has a disposer, and holds these.
fn node(life: Life, direct: &[NodeId]) -> Node {
    Node {
        life,
        direct: direct.to_vec(),
        disposers: vec![Script::default()],
        ..Node::default()
    }
}

fn script(steps: Vec<Step>) -> Script {
    Script {
        steps,
        end: End::Well,
    }
}

fn failing() -> Script {
    Script {
        steps: Vec::new(),
        end: End::Error,
    }
}

fn get(id: NodeId) -> Step {
    Step::Get(id, Patience::Waits)
}

fn request(steps: Vec<Step>) -> Step {
    Step::Request(0, steps, Parting::Close(Patience::Waits))
}

/// A caller that asks for a change after so many milliseconds.
fn at(millis: u64, change: Change) -> Vec<Step> {
    vec![Step::Pause(millis), Step::Change(change, Patience::Waits)]
}

fn builds(events: &[Event], id: NodeId) -> usize {
    let is_its = |event: &&Event| matches!(event, Event::Built(birth) if birth.node == id);
    events.iter().filter(is_its).count()
}

fn refusals(events: &[Event]) -> Vec<ErrorKind> {
    let kind = |event: &Event| match event {
        Event::Refused { kind, .. } => Some(*kind),
        _ => None,
    };
    events.iter().filter_map(kind).collect()
}

/// A decorator fails for one of a factory's two instances, so the other's wrapper is disposed with `step`.
fn with_a_failed_decorator(step: Step) -> Vec<Event> {
    let factory = Node {
        many: true,
        ..node(Life::Singleton, &[])
    };
    let decorator = Node {
        decorates: true,
        direct: vec![1],
        lookup: true,
        provider: failing(),
        recovers: true,
        good_runs: 1,
        disposers: vec![script(vec![step])],
        ..factory.clone()
    };
    judged(Scenario {
        nodes: vec![decorator, factory],
        registration: vec![0, 1],
        main: vec![get(0)],
        ..Scenario::default()
    })
}

#[test]
fn a_hook_of_a_wrapper_that_awaits_its_failed_decorator_is_a_true_cycle() {
    let events = with_a_failed_decorator(get(0));
    assert_eq!(refusals(&events), [ErrorKind::Cycle, ErrorKind::Provider]);
}

#[test]
fn a_loop_through_the_task_of_a_guard_ends_in_a_timeout() {
    let guarded = Step::Request(0, Vec::new(), Parting::KeepOpen(vec![get(0)]));
    assert!(with_a_failed_decorator(guarded).contains(&Event::TimeRanOut));
}

#[test]
fn an_edit_does_not_reopen_the_layers_of_a_scope_that_is_closing() {
    let asks_late = Node {
        suppliers: vec![0],
        disposers: vec![script(vec![Step::Pause(5), get(0)])],
        ..node(Life::Request, &[])
    };
    let nodes = vec![
        node(Life::Request, &[1]),
        asks_late,
        node(Life::Service, &[]),
    ];
    let edit = vec![Step::Pause(2), Step::Replace(2)];
    let events = play(nodes, vec![vec![request(vec![get(0)])], edit]);
    assert_eq!(builds(&events, 0), 1);
    assert!(refusals(&events).contains(&ErrorKind::ScopeClosed));
}

#[test]
fn a_lookup_that_waits_for_a_change_fails_once_that_has_shut_the_registry_down() {
    let works_once = Node {
        exclusive: true,
        provider: failing(),
        good_runs: 1,
        disposers: vec![script(vec![Step::Pause(5)])],
        ..node(Life::Singleton, &[])
    };
    let asker = vec![get(0), Step::Pause(3), get(0)];
    let events = play(vec![works_once], vec![asker, at(1, Change::Restart(0))]);
    assert_eq!(refusals(&events), [ErrorKind::ShuttingDown]);
}

#[test]
fn a_request_uses_what_its_lookups_come_after() {
    let later = Node {
        after: vec![1],
        ..node(Life::Request, &[])
    };
    let lock = Node {
        exclusive: true,
        ..node(Life::Singleton, &[])
    };
    let nodes = vec![later, node(Life::Request, &[2]), lock];
    let asker = request(vec![get(0), Step::Pause(10), get(1)]);
    let events = play(nodes, vec![vec![asker], at(1, Change::Restart(2))]);
    assert_eq!(builds(&events, 2), 2);
    assert_eq!(refusals(&events), []);
}

#[test]
fn a_change_that_waits_for_requests_keeps_no_evicted_key_from_going() {
    let lock = Node {
        exclusive: true,
        ..node(Life::Keyed, &[1])
    };
    let requests = vec![
        request(vec![get(0)]),
        request(vec![get(1), Step::Pause(5), get(0)]),
    ];
    let callers = vec![requests, at(2, Change::Restart(1)), at(3, Change::Evict(0))];
    let events = play(vec![lock, node(Life::Singleton, &[])], callers);
    assert_eq!(builds(&events, 1), 2);
    assert_eq!(refusals(&events), []);
}

#[test]
fn a_change_that_overtakes_the_first_activation_of_a_key_does_not_refuse_the_key() {
    let later = Node {
        after: vec![1],
        ..node(Life::Keyed, &[])
    };
    let slow = Node {
        provider: script(vec![Step::Pause(60)]),
        ..node(Life::Keyed, &[])
    };
    let requests = vec![
        request(vec![Step::Get(0, Patience::Drops(20))]),
        Step::Pause(100),
        request(vec![get(0)]),
    ];
    let events = play(vec![later, slow], vec![requests, at(1, Change::Restart(0))]);
    assert_eq!(builds(&events, 1), 1);
}
