"""The faults that users of Gymnasium and Stable-Baselines3 keep reporting."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_checker import check_env as check_sb3_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents import SB3VecEnv, load_policy
from competency import SIWrapper, VectorSIWrapper, score

ID, COUNT, EPISODES = "HaloStationkeeping-v0", 4, 3
# Coasting from a wide start, episodes are lost at different steps.
SHIFT = {"initial_cov": 30.0}
KEYS = ("si", "log_si", "si_chi2", "si_dof", "si_window", "alarm")
IDLE = np.zeros(3, dtype=np.float32)


def episode(env, seed=None, policy=lambda observation: IDLE):
    observation, info = env.reset(seed=seed)
    steps, done = [(observation, 0.0, info)], False
    while not done:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        steps.append((observation, reward, info))
        done = terminated or truncated
    return steps


@pytest.fixture(scope="module")
def endings():
    env = SIWrapper(gym.make(ID, shift=SHIFT))
    lasts = [[episode(env, None if k else 10 + i)[-1][2] for k in range(EPISODES)] for i in range(COUNT)]
    assert len({info["si_dof"] for infos in lasts for info in infos}) > 2
    return [[tuple(info[key] for key in KEYS) for info in infos] for infos in lasts]


def vector_env(kind, mode):
    if kind == "native":
        return VectorSIWrapper(gym.make_vec(ID, COUNT, shift=SHIFT, autoreset_mode=mode))
    if kind == "wrapped inside":
        return gym.make_vec(ID, COUNT, "sync", {"autoreset_mode": mode}, [SIWrapper], shift=SHIFT)
    return VectorSIWrapper(gym.make_vec(ID, COUNT, "sync", {"autoreset_mode": mode}, shift=SHIFT))


@pytest.mark.parametrize("kind", ["native", "sync", "wrapped inside"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_last_si_is_the_same_in_every_autoreset_mode(endings, kind, mode):
    env, found = vector_env(kind, mode), [[] for _ in range(COUNT)]
    env.reset(seed=10)
    fresh = np.zeros(COUNT, dtype=bool)
    while min(map(len, found)) < EPISODES:
        _, _, terminated, truncated, info = env.step(np.zeros((COUNT, 3)))
        done = terminated | truncated
        assert info["_si"].all()
        assert (info["si_dof"][done if mode is AutoresetMode.SAME_STEP else fresh] == 6).all()
        for i in np.flatnonzero(done):
            found[i].append(tuple(info.get("final_info", info)[key][i] for key in KEYS))
        fresh = done & (mode is AutoresetMode.NEXT_STEP)
        if mode is AutoresetMode.DISABLED and done.any():
            assert (env.reset(options={"reset_mask": done})[1]["si_dof"][done] == 6).all()
    assert [each[:EPISODES] for each in found] == endings


@pytest.mark.parametrize("kind", [*AutoresetMode, "dummy", "normalized"])
def test_last_si_is_the_same_in_a_vec_env(endings, kind):
    if kind == "dummy":
        env = DummyVecEnv([lambda: SIWrapper(gym.make(ID, shift=SHIFT))] * COUNT)
    else:
        env = SB3VecEnv(vector_env("native", AutoresetMode.NEXT_STEP if kind == "normalized" else kind))
    env, found = VecNormalize(env) if kind == "normalized" else env, [[] for _ in range(COUNT)]
    env.seed(10)
    env.reset()
    while min(map(len, found)) < EPISODES:
        observations, _, dones, infos = env.step(np.zeros((COUNT, 3)))
        for i in np.flatnonzero(dones):
            found[i].append(tuple(infos[i][key] for key in KEYS))
            assert infos[i]["TimeLimit.truncated"] != infos[i]["lost"]
            assert not np.array_equal(infos[i]["terminal_observation"], observations[i])
    assert [each[:EPISODES] for each in found] == endings


def test_a_partial_reset_leaves_the_other_episodes_and_the_options_alone():
    env = vector_env("sync", AutoresetMode.NEXT_STEP)
    env.reset(seed=0)
    before = env.step(np.zeros((COUNT, 3)))[4]
    options = {"reset_mask": np.array([True, False, False, False])}
    info = env.reset(options=options)[1]
    assert "reset_mask" in options
    assert info["si_dof"].tolist() == [6, 48, 48, 48]
    np.testing.assert_array_equal(info["si"][1:], before["si"][1:])


def test_wrapping_changes_nothing_but_info_and_equals_offline_scoring():
    pi2 = load_policy("pi2")
    bare, wrapped = gym.make(ID), SIWrapper(gym.make(ID), policy=pi2)
    for seed in 1, None:
        steps = episode(wrapped, seed, pi2)
        for plain, (*outputs, info) in zip(episode(bare, seed, pi2), steps, strict=True):
            assert data_equivalence(plain, (*outputs, {key: info[key] for key in plain[2]}), exact=True)
            assert [type(info[key]) for key in KEYS] == [float, float, float, int, float, bool]
    assert bare.np_random.random() == wrapped.np_random.random()
    y = np.concatenate([info["measurements"] for *_, info in steps])
    assert (y.shape, y.dtype, steps[0][2]["measurements"].shape) == ((106, 6), np.float64, (1, 6))
    assert score(wrapped.model, y).si[::7].tolist() == [info["si"] for *_, info in steps]


def test_an_observation_wrapper_does_not_change_si(endings):
    env = gym.wrappers.NormalizeObservation(gym.make(ID, shift=SHIFT))
    assert episode(SIWrapper(env), 10)[-1][2]["si_chi2"] == endings[0][0][2]
    with pytest.warns(UserWarning, match="NormalizeObservation lies between"):
        SIWrapper(env, policy=load_policy("pi2"))


def test_an_autoreset_wrapper_underneath_starts_si_again(endings):
    env, found = SIWrapper(gym.wrappers.Autoreset(gym.make(ID, shift=SHIFT))), []
    env.reset(seed=10)
    while len(found) < EPISODES:
        _, _, terminated, truncated, info = env.step(IDLE)
        found += [tuple(info[key] for key in KEYS)] * (terminated or truncated)
    assert found == endings[0]


def test_si_reaches_monitor():
    last = episode(Monitor(SIWrapper(gym.make(ID)), info_keywords=("si", "log_si")), 0, load_policy("lqr"))[-1][2]
    assert last["episode"]["si"] == last["si"] > 0


def test_spec_and_pickle_rebuild_the_wrapper():
    pi2 = load_policy("pi2")
    env = SIWrapper(gym.make(ID, shift={"sensor_cov": 1.2}), policy=pi2, window=5)
    assert data_equivalence(episode(gym.make(env.spec), 4, pi2), episode(env, 4, pi2), exact=True)
    env.reset(seed=5)
    assert data_equivalence(pickle.loads(pickle.dumps(env)).step(IDLE), env.step(IDLE), exact=True)
    vector = vector_env("native", AutoresetMode.NEXT_STEP)
    vector.reset(seed=0)
    actions = np.zeros((COUNT, 3))
    assert pickle.loads(pickle.dumps(vector)).step(actions)[4]["si"].tolist() == vector.step(actions)[4]["si"].tolist()


def test_spawned_subprocesses_find_the_environment():
    def first_step(env):
        env.reset(seed=0)
        return env.step(np.zeros((2, 3)))[4]["si_chi2"].tolist()

    spawned = gym.vector.AsyncVectorEnv([lambda: gym.make(f"cr3bp_env:{ID}")] * 2, context="spawn")
    try:
        assert first_step(VectorSIWrapper(spawned)) == first_step(VectorSIWrapper(gym.make_vec(ID, 2)))
    finally:
        spawned.close()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_both_libraries_accept_the_environment():
    for env in gym.make(ID).unwrapped, SIWrapper(gym.make(ID)):
        check_env(env)
        check_sb3_env(env)
        assert env.observation_space.shape == (8,)
