"""A k-means request, as the server's job makes it."""

from common.jobs.link import Call
from common.jobs.tasks import TASKS
from common.kmeans.tasks import FEATURE_SCALE


def request_for(task, round, sent, scale=None):
    fixed = {} if scale is None else {FEATURE_SCALE: scale}
    return Call(TASKS[task].need, round, sent, fixed=fixed).request()
