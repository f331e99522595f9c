-- For wrk: sends the requests in a file in turn, and counts responses with another status than the expected one.

---@type string[]
local requests = {}
---@type number, number
local position, expected = 0, 200
---@type table[]
local threads = {}
---@type integer? counted only where wrk's own count will not do
unexpected = nil
---@type fun(status: integer)?
response = nil

---@param thread table
function setup(thread)
  table.insert(threads, thread)
end

---@param arguments [string, string, string] a file of requests that end in NUL, the status, where to start
function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for one in file:read("*a"):gmatch("(%Z+)%z") do
    table.insert(requests, one)
  end
  expected, position = assert(tonumber(arguments[2])), assert(tonumber(arguments[3]))
  -- wrk counts statuses from 400 up by itself, which is much cheaper than this.
  if expected ~= 200 then
    unexpected = 0
    response = function(status)
      unexpected = unexpected + (status == expected and 0 or 1)
    end
  end
end

---@return string
function request()
  position = position % #requests + 1
  return assert(requests[position])
end

---@param summary table
---@param latency table
function done(summary, latency)
  local errors = summary.errors
  local counted = assert(threads[1]):get("unexpected") or errors.status
  local failed = counted + errors.connect + errors.read + errors.write + errors.timeout
  io.write(string.format("RESULT %d %d %d %d\n", summary.requests, summary.duration, latency:percentile(99), failed))
end
