-- For wrk: sends the requests in a file in turn, and counts answers with another status than the expected one.

---@type string[]
local requests = {}
---@type integer, integer
local position, expected = 0, 200
---@type table[]
local threads = {}
---@type integer? counted only where wrk's own count will not do
unexpected = nil

---@param thread table
function setup(thread)
  table.insert(threads, thread)
end

---@param arguments string[] the file, whose requests end in a NUL; the status; how many were sent before
function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for one in file:read("*a"):gmatch("(%Z+)%z") do
    table.insert(requests, one)
  end
  expected, position = tonumber(arguments[2]), tonumber(arguments[3])
  -- wrk counts statuses from 400 up by itself, which is much cheaper than this.
  if expected ~= 200 then
    unexpected = 0
    ---@param status integer
    response = function(status)
      unexpected = unexpected + (status == expected and 0 or 1)
    end
  end
end

---@return string
function request()
  position = position % #requests + 1
  return requests[position]
end

---@param summary table
---@param latency table
function done(summary, latency)
  local errors = summary.errors
  local counted = threads[1]:get("unexpected") or errors.status
  local failed = counted + errors.connect + errors.read + errors.write + errors.timeout
  io.write(string.format("RESULT %d %d %d %d\n", summary.requests, summary.duration, latency:percentile(99), failed))
end
