/* Tells a stray timestamp from a clock that jumped, by what the packets after it say.
 * vpm/capture/native.py mirrors the struct. */
#include "reader.h"

#define LOOKAHEAD 32
/* A longer stretch would make the pipeline seal many batches in one step. */
#define STRETCH_NS (60 * NS_PER_SECOND)

struct timeline {
    __s64 disorder_ns; /* how far behind the newest packet another may be */
    __s64 silence_ns;  /* a longer silence is a jump */
    __u64 may_jump;

    __s64 earliest_ns, newest_ns; /* of the run */
    __s64 silent_ns;
    __u64 strays;

    /* What one call found. */
    __u64 jumped;
    __u64 doubts;
    __s64 doubt_start_ns, doubt_end_ns;
};

static __s64 earlier(__s64 a, __s64 b)
{
    return a < b ? a : b;
}

static __s64 later(__s64 a, __s64 b)
{
    return a > b ? a : b;
}

/* Whether the next packets go on with the run as if `record` had not come. If so, `resumes_ns` is
 * the time of the first that does. */
static int is_stray(const struct timeline *line, const struct record *record, __u64 following,
                    __s64 *resumes_ns)
{
    int back = record->time_ns < line->newest_ns;
    __s64 low = line->newest_ns - line->disorder_ns;
    __s64 high = back ? MAX_TIME_NS : record->time_ns - line->disorder_ns;
    __u64 asked = earlier(following, LOOKAHEAD), agreeing = 0;

    for (__u64 next = asked; next; next--) {
        if (low <= record[next].time_ns && record[next].time_ns < high) {
            agreeing++;
            *resumes_ns = earlier(record[next].time_ns, line->newest_ns + line->silence_ns);
        }
    }
    return asked ? 4 * agreeing >= asked : back;
}

/* False if this period lies apart from the one in hand, which must be reported first. */
static int add_doubt(struct timeline *line, __u64 doubts, __s64 start_ns, __s64 end_ns)
{
    if (line->doubts && start_ns > line->doubt_end_ns + line->disorder_ns)
        return 0;
    line->doubt_start_ns = line->doubts ? earlier(line->doubt_start_ns, start_ns) : start_ns;
    line->doubt_end_ns = line->doubts ? later(line->doubt_end_ns, end_ns) : end_ns;
    line->doubts |= doubts;
    return 1;
}

/* Takes one record that is marked or far from the run. False if the stretch ends before it. */
static int take_unusual(struct timeline *line, struct record *record, __u64 following, __u64 doubts)
{
    __s64 time_ns = record->time_ns, newest_ns = line->newest_ns, ahead_ns = time_ns - newest_ns;
    __s64 start_ns = earlier(time_ns, newest_ns), end_ns = later(time_ns, newest_ns);
    int stray = 0;

    if (ahead_ns > line->disorder_ns || ahead_ns < -line->disorder_ns) {
        __s64 resumes_ns = newest_ns;
        int jump = ahead_ns < 0 || ahead_ns > line->silence_ns;
        stray = is_stray(line, record, following, &resumes_ns) || (jump && !line->may_jump);
        if (stray) {
            /* A time inside the run may be true, and then the packet is missing from there. */
            start_ns = start_ns < line->earliest_ns ? newest_ns : start_ns;
            end_ns = later(resumes_ns, newest_ns);
            doubts |= GAP_TIMESTAMP;
        } else if (jump) {
            line->jumped = 1;
            return 0;
        }
    }
    if (doubts && !add_doubt(line, doubts, start_ns, end_ns))
        return 0;
    if (stray) {
        record->time_ns = newest_ns;
        line->strays++;
    } else if (ahead_ns > STRETCH_NS) {
        line->silent_ns += ahead_ns;
    }
    return 1;
}

/* Takes a stretch of at most `limit` of the `count` records into the run, and returns its length.
 * A stray gets the time of the newest packet before it. */
__u64 vpm_follow(struct timeline *line, struct record *records, const __u32 *marks, __u64 limit,
                 __u64 count)
{
    const __s64 disorder_ns = line->disorder_ns, stop_ns = line->newest_ns + STRETCH_NS;
    __s64 earliest_ns = line->earliest_ns, newest_ns = line->newest_ns;
    __u64 index = 0;

    line->jumped = line->doubts = 0;
    for (; index < limit && newest_ns < stop_ns; index++) {
        __u64 doubts = marks[index] & MARK_GAPS;
        __u64 distance = records[index].time_ns - newest_ns + disorder_ns;
        if (vpm_unlikely(doubts || distance > 2 * (__u64)disorder_ns)) {
            line->earliest_ns = earliest_ns;
            line->newest_ns = newest_ns;
            if (!take_unusual(line, records + index, count - index - 1, doubts))
                break;
        }
        earliest_ns = earlier(earliest_ns, records[index].time_ns);
        newest_ns = later(newest_ns, records[index].time_ns);
    }
    line->earliest_ns = earliest_ns;
    line->newest_ns = newest_ns;
    return index;
}
