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

/// With a dispose timeout of 10 s and a retire timeout of 60 s, and with the checks of progress.
fn lasting(nodes: Vec<Node>, callers: Vec<Vec<Step>>) -> Vec<Event> {
    judged(Scenario {
        weather: Weather::Lasting,
        registration: (0..nodes.len()).collect(),
        changes: true,
        cap: KEYS,
        main: vec![Step::Start(Patience::Waits), Step::Pause(100_000)],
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

fn node_of(events: &[Event], id: InstanceId) -> NodeId {
    let its = events.iter().find_map(|event| match event {
        Event::Built(birth) if birth.id == id => Some(birth.node),
        _ => None,
    });
    its.unwrap()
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

#[test]
fn a_request_that_outlasts_an_exclusive_change_gives_no_new_instance_an_old_one() {
    let lock = Node {
        exclusive: true,
        ..node(Life::Singleton, &[4])
    };
    let nodes = vec![
        node(Life::Keyed, &[3, 4, 5]),
        node(Life::Singleton, &[3, 4, 5]),
        node(Life::Singleton, &[4, 5]),
        lock,
        node(Life::Singleton, &[]),
        node(Life::Singleton, &[]),
    ];
    let long = request(vec![get(2), Step::Pause(15_000), get(0), get(1)]);
    // After the second change, what the request asks for is no longer current.
    let callers = vec![
        vec![get(3), long],
        at(1, Change::Restart(4)),
        at(12_000, Change::Restart(5)),
    ];
    let events = lasting(nodes, callers);
    assert_eq!(refusals(&events), []);
    assert_eq!(builds(&events, 0), 1);
}

fn with_a_task(node: Node, draining: u64) -> Node {
    let task = Task {
        draining: Some(script(vec![Step::Pause(draining)])),
        ..Task::default()
    };
    Node {
        task: Some(task),
        ..node
    }
}

#[test]
fn a_key_whose_old_instance_has_gone_early_does_not_get_another() {
    let later = Node {
        after: vec![1],
        ..node(Life::Keyed, &[])
    };
    let slow = Node {
        provider: script(vec![Step::Pause(3)]),
        ..with_a_task(node(Life::Keyed, &[]), 10)
    };
    let keeper = request(vec![get(1), Step::Pause(100)]);
    let other = Step::Request(1, vec![Step::Pause(11), get(0)], Parting::Drop);
    let callers = vec![vec![keeper], vec![other], at(10, Change::Restart(1))];
    let events = lasting(vec![later, slow], callers);
    assert_eq!(refusals(&events), []);
    assert_eq!(builds(&events, 0), 1);
}

/// A request uses a component that holds another. It ends after one reload has removed that, and one more has followed.
fn outlasting_a_removal(life: Life, eviction: Option<Change>) -> Vec<Event> {
    let removed = Node {
        needs_bean: true,
        disposers: vec![script(vec![Step::Pause(5)])],
        ..node(life, &[1])
    };
    let asker = vec![Step::Pause(5), request(vec![get(0), Step::Pause(100)])];
    let mut callers = vec![
        at(1, Change::Reload(Edit::Bean)),
        asker,
        at(10, Change::Reload(Edit::Bean)),
        at(20, Change::Reload(Edit::Renew)),
    ];
    callers.extend(eviction.map(|it| at(30, it)));
    lasting(vec![removed, node(life, &[])], callers)
}

#[test]
fn a_scope_disposes_a_removed_component_before_what_that_holds() {
    assert_eq!(builds(&outlasting_a_removal(Life::Request, None), 0), 1);
}

#[test]
fn an_evicted_key_disposes_a_removed_component_before_what_that_holds() {
    let events = outlasting_a_removal(Life::Keyed, Some(Change::Evict(0)));
    assert_eq!(builds(&events, 0), 1);
}

#[test]
fn a_request_that_is_behind_is_told_that_a_keyed_component_has_been_removed() {
    let removed = Node {
        needs_bean: true,
        ..node(Life::Keyed, &[])
    };
    let behind = request(vec![get(1), Step::Pause(100), get(0)]);
    let callers = vec![
        at(1, Change::Reload(Edit::Bean)),
        vec![Step::Pause(5), behind],
        at(10, Change::Restart(1)),
        at(20, Change::Reload(Edit::Bean)),
    ];
    let events = lasting(vec![removed, node(Life::Singleton, &[])], callers);
    assert_eq!(refusals(&events), [ErrorKind::Stopped]);
}

#[test]
fn a_retiring_disposer_waits_for_an_exclusive_change_that_does_not_wait_for_it() {
    let asks_late = Node {
        suppliers: vec![1],
        disposers: vec![script(vec![Step::Pause(5), get(1)])],
        ..node(Life::Eager, &[])
    };
    let lock = Node {
        exclusive: true,
        provider: script(vec![Step::Pause(10)]),
        ..node(Life::Eager, &[])
    };
    let callers = vec![at(20, Change::Restart(0)), at(21, Change::Restart(1))];
    assert_eq!(refusals(&lasting(vec![asks_late, lock], callers)), []);
}

#[test]
fn a_new_key_does_not_wait_for_a_stream_on_an_evicted_one() {
    let stream = request(vec![get(0), Step::Pause(15_000)]);
    let evict = Step::Change(Change::Evict(0), Patience::Waits);
    let new_key = Step::Request(1, vec![Step::Pause(5), get(0)], Parting::Drop);
    let others = vec![
        Step::Pause(1),
        evict.clone(),
        request(vec![get(0)]),
        evict,
        new_key,
    ];
    let events = judged(Scenario {
        weather: Weather::Lasting,
        nodes: vec![node(Life::Keyed, &[])],
        registration: vec![0],
        callers: vec![vec![stream], others],
        main: vec![Step::Pause(20_000)],
        changes: true,
        cap: 1,
        ..Scenario::default()
    });
    assert_eq!(builds(&events, 0), 3);
}

#[test]
fn a_shutdown_keeps_its_deadline_while_a_change_is_still_disposing() {
    let hangs = Node {
        disposers: vec![Script {
            steps: Vec::new(),
            end: End::Hang,
        }],
        ..node(Life::Singleton, &[1])
    };
    let events = judged(Scenario {
        weather: Weather::Hurried,
        nodes: vec![hangs, node(Life::Service, &[])],
        registration: vec![0, 1],
        callers: vec![at(1, Change::Restart(0))],
        main: vec![get(0), Step::Pause(10)],
        changes: true,
        ..Scenario::default()
    });
    let after_the_end = events.iter().skip_while(|it| **it != Event::Stopped);
    let mut disposers = after_the_end.filter(|it| matches!(it, Event::Began(_, Hook::Disposer(0))));
    assert!(disposers.next().is_some());
}

#[test]
fn a_key_that_retires_early_is_disposed_whole_even_past_the_shutdown() {
    let hangs = Node {
        disposers: vec![Script {
            steps: Vec::new(),
            end: End::Hang,
        }],
        ..node(Life::Keyed, &[1])
    };
    let keeper = Step::Request(1, vec![get(1), Step::Pause(20)], Parting::Drop);
    let events = judged(Scenario {
        weather: Weather::Hurried,
        nodes: vec![hangs, node(Life::Keyed, &[])],
        registration: vec![0, 1],
        callers: vec![
            vec![request(vec![get(0)])],
            vec![keeper],
            at(1, Change::Restart(1)),
        ],
        main: vec![Step::Pause(10)],
        changes: true,
        cap: KEYS,
        ..Scenario::default()
    });
    let mut after_the_end = events.iter().skip_while(|it| **it != Event::Stopped);
    assert!(after_the_end.any(|it| matches!(it, Event::Began(_, Hook::Disposer(0)))));
}

#[test]
fn a_request_that_is_behind_still_uses_what_its_lookups_came_after() {
    let later = Node {
        after: vec![1],
        ..node(Life::Request, &[])
    };
    let nodes = vec![later, node(Life::Request, &[2]), node(Life::Singleton, &[])];
    let asker = request(vec![get(0), Step::Pause(100)]);
    let callers = vec![
        vec![asker],
        at(1, Change::Restart(0)),
        at(2, Change::Stop(2)),
    ];
    assert_eq!(builds(&lasting(nodes, callers), 2), 1);
}

#[test]
fn an_evicted_key_keeps_its_old_instances_for_a_service_that_is_being_swept() {
    let asks = Node {
        suppliers: vec![0],
        task: Some(Task {
            running: script(vec![get(0)]),
            ..Task::default()
        }),
        ..node(Life::Keyed, &[])
    };
    let slow = Node {
        disposers: vec![script(vec![Step::Pause(500)])],
        ..node(Life::Service, &[1])
    };
    let keeper = request(vec![get(1), Step::Pause(300)]);
    let callers = vec![
        vec![keeper],
        at(1, Change::Restart(1)),
        at(2, Change::Evict(0)),
    ];
    let events = play(vec![slow, asks], callers);
    assert_eq!(builds(&events, 1), 2);
}

#[test]
fn the_tasks_of_an_evicted_key_are_all_told_by_the_dispose_timeout() {
    let nodes = vec![
        with_a_task(node(Life::Keyed, &[1]), 9000),
        with_a_task(node(Life::Keyed, &[2]), 9000),
        with_a_task(node(Life::Keyed, &[]), 0),
    ];
    let requests = vec![request(vec![get(0)]), Step::Pause(5), request(vec![get(2)])];
    let events = lasting(nodes, vec![requests, at(1, Change::Evict(0))]);
    assert_eq!(builds(&events, 2), 2);
}

#[test]
fn a_change_that_stops_first_waits_for_a_request_that_is_behind() {
    let exclusive = Node {
        exclusive: true,
        ..node(Life::Keyed, &[3])
    };
    let slow = Node {
        provider: script(vec![Step::Pause(60)]),
        ..node(Life::Keyed, &[2])
    };
    let nodes = vec![
        exclusive,
        slow,
        node(Life::Keyed, &[3]),
        node(Life::Keyed, &[]),
    ];
    let callers = vec![
        vec![request(vec![get(1), get(0)])],
        at(1, Change::Restart(2)),
        at(2, Change::Restart(3)),
    ];
    let events = play(nodes, callers);
    assert_eq!(builds(&events, 3), 2);
}

#[test]
fn a_schedule_that_an_old_request_began_goes_on_while_that_request_lasts() {
    let scheduled = Node {
        schedule: Some(Schedule {
            period: 7000,
            run: Script::default(),
        }),
        ..with_a_task(node(Life::Singleton, &[1]), 0)
    };
    let keeper = request(vec![get(1), Step::Pause(10), get(0), Step::Pause(40_000)]);
    let events = lasting(
        vec![scheduled, node(Life::Singleton, &[])],
        vec![vec![keeper], at(1, Change::Restart(1))],
    );
    assert_eq!(builds(&events, 0), 2);
}

#[test]
fn an_old_singleton_does_not_wait_for_the_rest_of_an_evicted_key() {
    let slow = Node {
        disposers: vec![script(vec![Step::Pause(8000)])],
        ..node(Life::Keyed, &[])
    };
    let nodes = vec![node(Life::Keyed, &[1, 2]), slow, node(Life::Singleton, &[])];
    let callers = vec![
        vec![request(vec![get(0)]), Step::Pause(50), get(2)],
        at(10, Change::Evict(0)),
        at(20, Change::Restart(2)),
    ];
    let events = lasting(nodes, callers);
    let first_to_go = events.iter().find_map(|event| match event {
        Event::Dropped(id) if [1, 2].contains(&node_of(&events, *id)) => Some(*id),
        _ => None,
    });
    assert_eq!(first_to_go.map(|id| node_of(&events, id)), Some(2));
}

#[test]
fn an_exclusive_component_restarts_although_what_it_comes_after_is_stopped() {
    let lock = Node {
        exclusive: true,
        after: vec![1],
        ..node(Life::Eager, &[])
    };
    let callers = vec![at(10, Change::Stop(1)), at(20, Change::Restart(0))];
    let events = lasting(vec![lock, node(Life::Eager, &[])], callers);
    assert_eq!([builds(&events, 0), builds(&events, 1)], [2, 1]);
}

#[test]
fn a_change_that_fails_does_not_wait_for_an_older_instance_of_an_evicted_key() {
    let fails_anew = Node {
        provider: failing(),
        good_runs: 2,
        ..with_a_task(node(Life::Keyed, &[]), 8000)
    };
    let other = Step::Request(1, vec![get(0)], Parting::Close(Patience::Waits));
    let callers = vec![
        vec![request(vec![get(0)]), other],
        at(10, Change::Evict(1)),
        at(20, Change::Restart(0)),
    ];
    let events = lasting(vec![fails_anew], callers);
    assert!(events.contains(&Event::Reported(ErrorKind::Provider)));
}

#[test]
fn a_disposer_of_an_evicted_key_is_given_a_new_instance_for_one_that_was_replaced() {
    let asks_for_itself = Node {
        suppliers: vec![0],
        disposers: vec![script(vec![get(0)])],
        ..node(Life::Keyed, &[])
    };
    let callers = vec![
        vec![request(vec![get(0), Step::Pause(10)])],
        at(1, Change::Evict(0)),
        vec![Step::Pause(2), request(vec![get(0)])],
        at(3, Change::Restart(0)),
    ];
    assert_eq!(builds(&play(vec![asks_for_itself], callers), 0), 4);
}

#[test]
fn a_hanging_task_of_what_a_replaced_service_owns_is_aborted() {
    let hangs = Task {
        draining: Some(Script {
            steps: Vec::new(),
            end: End::Hang,
        }),
        ..Task::default()
    };
    let owned = Node {
        task: Some(hangs),
        ..node(Life::Service, &[])
    };
    let events = judged(Scenario {
        weather: Weather::Rough,
        nodes: vec![node(Life::Service, &[1]), owned],
        registration: vec![0, 1],
        callers: vec![vec![get(0)], at(1, Change::Restart(0))],
        main: vec![Step::Pause(10)],
        changes: true,
        ..Scenario::default()
    });
    assert!(
        events
            .iter()
            .any(|it| matches!(it, Event::Aborted(_, Hook::Task)))
    );
}

#[test]
fn evicting_a_key_that_has_no_instance_keeps_nobody_waiting() {
    let lock = Node {
        exclusive: true,
        ..node(Life::Keyed, &[])
    };
    let refused = Node {
        provider: failing(),
        ..node(Life::Keyed, &[])
    };
    let callers = vec![
        vec![request(vec![get(1), Step::Pause(9000)])],
        at(1, Change::Evict(0)),
        vec![Step::Pause(2), request(vec![get(0)])],
    ];
    assert_eq!(builds(&lasting(vec![lock, refused], callers), 0), 1);
}

#[test]
fn a_task_that_is_replaced_before_its_turn_never_begins_though_its_instance_is_kept() {
    let keeper = Node {
        suppliers: vec![1],
        provider: script(vec![get(1)]),
        ..node(Life::Singleton, &[])
    };
    let worker = Node {
        disposers: Vec::new(),
        ..with_a_task(node(Life::Eager, &[]), 20)
    };
    let restart = Step::Change(Change::Restart(1), Patience::Waits);
    let start = Step::Start(Patience::Waits);
    let steps = vec![start, Step::Pause(1), restart.clone(), get(0), restart];
    let events = play(vec![keeper, worker], vec![steps]);
    let tasks = events
        .iter()
        .filter(|it| matches!(it, Event::Began(_, Hook::Task)));
    assert_eq!([builds(&events, 1), tasks.count()], [3, 2]);
}

#[test]
fn a_restart_after_a_failed_rebuild_brings_back_the_holders_too() {
    let breaks = Node {
        backing: Some(failing()),
        retries: 2,
        ..node(Life::Singleton, &[])
    };
    let lock = Node {
        exclusive: true,
        action: Some(Action {
            reruns: true,
            bad_run: None,
        }),
        ..with_a_task(node(Life::Singleton, &[1]), 5000)
    };
    let events = lasting(vec![lock, breaks], vec![at(2900, Change::Restart(0))]);
    let answered = events
        .iter()
        .position(|it| matches!(it, Event::Answered(_, true)));
    let earlier = &events[..answered.unwrap()];
    let acted = earlier.iter().filter(|it| matches!(it, Event::Acted(..)));
    assert_eq!([builds(earlier, 0), acted.count()], [3, 3]);
}

#[test]
fn a_request_keeps_what_a_removed_component_holds_through_a_later_restart() {
    let removed = Node {
        needs_bean: true,
        ..node(Life::Singleton, &[1])
    };
    let asker = vec![
        Step::Pause(5),
        request(vec![get(0), Step::Pause(100), get(1)]),
    ];
    let callers = vec![
        at(1, Change::Reload(Edit::Bean)),
        asker,
        at(10, Change::Reload(Edit::Bean)),
        at(20, Change::Restart(1)),
    ];
    let events = lasting(vec![removed, node(Life::Singleton, &[])], callers);
    assert_eq!(builds(&events, 1), 2);
}

#[test]
fn an_eviction_does_not_wait_for_a_change_that_has_made_its_new_instance() {
    let configured = Node {
        configured: true,
        ..node(Life::Keyed, &[])
    };
    let callers = vec![
        vec![
            request(vec![get(0)]),
            Step::Pause(30),
            request(vec![get(0)]),
        ],
        at(10, Change::Reload(Edit::Break)),
        at(20, Change::Evict(0)),
    ];
    let events = lasting(vec![configured], callers);
    let retried = events.iter().position(|it| *it == Event::Time(3010));
    let earlier = &events[..retried.unwrap()];
    let dropped = earlier.iter().filter(|it| matches!(it, Event::Dropped(_)));
    assert_eq!(dropped.count(), 2);
}

#[test]
fn a_request_that_is_behind_makes_an_old_instance_for_a_key_that_was_evicted() {
    let callers = vec![
        vec![
            request(vec![get(0)]),
            Step::Pause(50),
            request(vec![get(0)]),
        ],
        vec![request(vec![get(1), Step::Pause(30), get(0)])],
        at(10, Change::Restart(1)),
        at(20, Change::Evict(0)),
    ];
    let nodes = vec![node(Life::Keyed, &[1]), node(Life::Singleton, &[])];
    assert_eq!(builds(&lasting(nodes, callers), 0), 4);
}

#[test]
fn what_stops_first_stays_available_to_a_holder_that_was_replaced_earlier() {
    let holder = Node {
        suppliers: vec![1, 2],
        disposers: vec![script(vec![get(1), get(2)])],
        ..with_a_task(node(Life::Eager, &[1]), 20)
    };
    let lock = Node {
        exclusive: true,
        ..node(Life::Eager, &[])
    };
    let callers = vec![at(10, Change::Restart(0)), at(15, Change::Restart(1))];
    let events = lasting(vec![holder, lock, node(Life::Eager, &[1])], callers);
    assert_eq!(refusals(&events), []);
    assert_eq!(builds(&events, 1), 2);
}

#[test]
fn an_old_instance_that_was_made_after_the_switch_does_not_wait_for_another_key() {
    let slow = Node {
        disposers: vec![script(vec![Step::Pause(4000)])],
        ..node(Life::Keyed, &[1])
    };
    let nodes = vec![slow, node(Life::Keyed, &[2]), node(Life::Singleton, &[])];
    let behind = Step::Request(1, vec![get(2), Step::Pause(20), get(1)], Parting::Drop);
    let callers = vec![
        vec![request(vec![get(0)])],
        vec![behind],
        at(10, Change::Restart(2)),
    ];
    let events = lasting(nodes, callers);
    let dropped = events.iter().find_map(|event| match event {
        Event::Dropped(id) => Some(node_of(&events, *id)),
        _ => None,
    });
    assert_eq!(dropped, Some(1));
}

#[test]
fn a_request_that_is_behind_is_not_given_an_added_holder_of_the_newer_instance() {
    let added = Node {
        needs_bean: true,
        ..node(Life::Singleton, &[1])
    };
    let behind = request(vec![get(1), Step::Pause(100), get(0)]);
    let callers = vec![
        at(1, Change::Reload(Edit::Bean)),
        at(2, Change::Reload(Edit::Bean)),
        vec![Step::Pause(5), behind],
        at(10, Change::Restart(1)),
        at(20, Change::Reload(Edit::Bean)),
    ];
    let events = lasting(vec![added, node(Life::Singleton, &[])], callers);
    assert_eq!(refusals(&events), [ErrorKind::Missing]);
}

#[test]
fn a_request_that_is_behind_gets_the_new_holder_of_an_exclusive_component() {
    let lock = Node {
        exclusive: true,
        ..node(Life::Singleton, &[])
    };
    let nodes = vec![
        node(Life::Singleton, &[1, 2]),
        node(Life::Singleton, &[]),
        lock,
    ];
    let callers = vec![
        vec![request(vec![get(1), Step::Pause(100), get(0)])],
        at(10, Change::Restart(1)),
        at(20, Change::Restart(2)),
    ];
    let events = lasting(nodes, callers);
    assert_eq!(refusals(&events), []);
    assert_eq!([builds(&events, 0), builds(&events, 1)], [1, 2]);
}

#[test]
fn a_change_waits_for_a_service_that_an_evicted_key_has_looked_up() {
    let asks_late = Node {
        suppliers: vec![1],
        disposers: vec![script(vec![get(1)])],
        ..node(Life::Keyed, &[])
    };
    let slow = Node {
        disposers: vec![script(vec![Step::Pause(10)])],
        ..node(Life::Service, &[2])
    };
    let callers = vec![
        vec![request(vec![get(0)])],
        at(1, Change::Evict(0)),
        at(5, Change::Restart(2)),
    ];
    let events = play(vec![asks_late, slow, node(Life::Singleton, &[])], callers);
    assert_eq!([builds(&events, 1), builds(&events, 2)], [1, 2]);
}

#[test]
fn an_eviction_keeps_its_order_while_changes_remove_what_it_is_disposing() {
    let removed = |life, direct: &[NodeId]| Node {
        needs_bean: true,
        disposers: vec![script(vec![Step::Pause(50)])],
        ..node(life, direct)
    };
    let nodes = vec![
        removed(Life::Keyed, &[1]),
        removed(Life::Service, &[2]),
        node(Life::Keyed, &[]),
    ];
    let callers = vec![
        at(1, Change::Reload(Edit::Bean)),
        vec![Step::Pause(5), request(vec![get(0)])],
        at(10, Change::Evict(0)),
        at(20, Change::Reload(Edit::Bean)),
        at(30, Change::Restart(2)),
    ];
    assert_eq!(builds(&play(nodes, callers), 1), 1);
}
