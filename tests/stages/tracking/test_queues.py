from fbdist.stages.tracking.queues import Queues
from fbdist.storage.segments import StoredParticles


def serve(queues):
    block = queues.next_of_sweep()
    queues.take(block, 100)
    return block


def test_blocks_are_served_up_and_then_down():
    queues = Queues()
    for block in (5, 2, 8):
        queues.put(block, StoredParticles("file", 0, 3))
    served = [serve(queues), serve(queues)]
    for block in (1, 6, 3):
        queues.put(block, StoredParticles("file", 0, 3))
    served += [serve(queues) for _ in range(4)]
    assert served == [2, 5, 6, 8, 3, 1]
    assert queues.next_of_sweep() is None


def test_a_long_queue_is_shared_out_whole_and_in_order():
    queues = Queues()
    queues.put(4, StoredParticles("a", 0, 7))
    queues.put(4, StoredParticles("b", 2, 6))
    assert queues.take(queues.next_of_sweep(), 5) == [StoredParticles("a", 0, 5)]
    assert queues.take(queues.next_of_sweep(), 5) == [StoredParticles("a", 5, 7), StoredParticles("b", 2, 5)]
    assert queues.lengths == {4: 1}
