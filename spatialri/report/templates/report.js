"use strict";

function startPlayer(slider, button, clock) {
  const tracks = JSON.parse(document.getElementById("tracks").textContent);
  const moving = [...document.querySelectorAll("[data-track]")];
  const last = Number(slider.max);
  // About six seconds in all, but no frame flashes by or drags.
  const milliseconds = Math.min(400, Math.max(60, 6000 / last));
  let timer = null;

  function show(frame) {
    for (const element of moving) {
      const { attribute, values } = tracks[element.dataset.track];
      if (attribute === "text") element.textContent = values[frame];
      else element.setAttribute(attribute, values[frame]);
    }
    slider.value = frame;
    slider.setAttribute("aria-valuetext", clock.textContent);
  }

  function pause() {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  }

  function play() {
    if (slider.valueAsNumber === last) show(0);
    button.textContent = "Pause";
    timer = setInterval(() => {
      show(slider.valueAsNumber + 1);
      if (slider.valueAsNumber === last) pause();
    }, milliseconds);
  }

  // Decoded ahead and kept, or a map would blink at each new frame.
  for (const track of tracks.filter(({ attribute }) => attribute === "href")) {
    track.images = track.values.map((src) => Object.assign(new Image(), { src }));
  }
  slider.addEventListener("input", () => {
    pause();
    show(slider.valueAsNumber);
  });
  button.addEventListener("click", () => (timer === null ? play() : pause()));
  slider.disabled = button.disabled = false;
  show(last);
}

function offerCopy(button) {
  const text = button.closest(".code").querySelector("pre");
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(text.textContent);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(text);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

const controls = ["time", "play", "clock"].map((id) => document.getElementById(id));
if (controls[0]) startPlayer(...controls);
document.querySelectorAll(".copy").forEach(offerCopy);
