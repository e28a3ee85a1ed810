from common.kmeans.adaptive.referee import Referee


def after_trials_at_one(noise):
    referee = Referee()
    for _ in range(2):
        trial(referee, 1.0, noise, expected_change=0.0, doubt=0.0)
    return referee


def trial(referee, inertia, noise, expected_change, doubt):
    referee.open_trial(expected_change, doubt)
    for sign in (1, -1, 1, -1):
        referee.note(inertia + sign * noise, inertia)
    return referee.close_trial()


def test_a_clear_reading_overrules_the_forecast():
    assert not trial(after_trials_at_one(0.01), 1.1, 0.01, expected_change=-0.1, doubt=0.1)
    assert trial(after_trials_at_one(0.01), 0.9, 0.01, expected_change=0.1, doubt=0.1)


def test_the_forecast_overrules_a_reading_lost_in_noise():
    assert trial(after_trials_at_one(0.3), 1.1, 0.3, expected_change=-0.01, doubt=0.01)
    assert not trial(after_trials_at_one(0.3), 0.9, 0.3, expected_change=0.01, doubt=0.01)


def test_one_reading_ends_a_trial_that_is_far_worse():
    for inertia, hopeless in ((1.01, False), (1.2, True)):
        referee = after_trials_at_one(0.01)
        referee.open_trial(0.05, 0.1)
        referee.note(inertia, inertia)
        assert referee.hopeless == hopeless


def test_a_lucky_score_does_not_defeat_every_later_trial():
    referee = after_trials_at_one(0.05)
    assert trial(referee, 0.85, 0.05, expected_change=0.0, doubt=0.1)
    for _ in range(10):
        referee.recheck(1.0, 1.0)
    assert trial(referee, 0.92, 0.05, expected_change=0.0, doubt=0.1)
